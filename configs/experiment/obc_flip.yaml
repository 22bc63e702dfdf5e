# @package _global_
# Recall from flipped pixels, which needs the stored patterns.
defaults:
  - override /paradigm: obc

label: obc_flip
paradigm: {corruption: flip}
train:
  steps: 300
  validate_every: 10
  validation_samples: 4096
  gumbel: {start: 3.0, end: 0.3}
  search: {rounds: 16, samples: 32768}
test: {samples: 65536}
