# @package _global_
# The strongest lock, with hard weights throughout training. Training reads the phases while they are still falling to
# one side or the other. Rare errors decide the loss, so the test takes many samples.
defaults:
  - override /paradigm: obc

label: obc_best
paradigm: {lock: 10.0, train_readout: 0.08}
default_steps: {euler: 400, heun: 100}  # 50 Heun steps are too coarse for this lock
train:
  steps: 1000
  batch_size: 2048
  select: last
  checkpoint_every: 200
  gumbel: {start: 1.0, end: 1.0, straight_through: true}
test: {samples: 131072}
