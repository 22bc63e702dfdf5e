# @package _global_
# The lowest I2O, from many random starts on a log scale. It pays with its signal: see tln_robust.
defaults:
  - override /paradigm: tln

label: tln_best
paradigm: {scale: log}
optimizer: {learning_rate: 0.03, schedule: cosine}
train: {steps: 300, starts: 48, halve_every: 40, validation_samples: 96, select: best, validate_every: 40}
test: {samples: 1536}
