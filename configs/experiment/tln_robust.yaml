# @package _global_
# The lowest I2O at a bit error rate no worse than the starting design's. Gradients gain little here, so it screens starts.
defaults:
  - override /paradigm: tln

label: tln_robust
paradigm: {scale: log, max_error_rate: 0.15}
optimizer: {learning_rate: 0.003}
train: {steps: 40, starts: 384, halve_every: 2, validation_samples: 64, select: best, validate_every: 4}
test: {samples: 1536}
