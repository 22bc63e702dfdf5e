# @package _global_
# The strongest lock, then a search over hard weights. Rare errors decide the loss, so it takes many samples.
defaults:
  - override /paradigm: obc

label: obc_best
paradigm: {lock: 10.0}
optimizer: {learning_rate: 0.02}
train:
  steps: 20
  validate_every: 10
  validation_samples: 32768
  gumbel: {start: 0.3, end: 0.1}
  search: {rounds: 16, samples: 131072}
test: {samples: 131072}
