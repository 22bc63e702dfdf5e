# @package _global_
# Many random starts on a log scale, of which the worse half is dropped again and again.
defaults:
  - override /paradigm: tln

label: tln_best
paradigm: {scale: log, relative_slope: true, slope: 8.0, max_error_rate: 0.15}
optimizer: {learning_rate: 0.03, schedule: cosine}
train: {steps: 600, starts: 64, halve_every: 50, validation_samples: 128, select: best, validate_every: 50}
test: {samples: 1536}
