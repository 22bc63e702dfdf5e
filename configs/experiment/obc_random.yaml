# @package _global_
# From random couplings and a lock of 1, as in the paper's table. At t = 1 the gradient hardly shows that a
# stronger lock helps, so training reads the phases early, as obc_best does.
defaults:
  - override /paradigm: obc

label: obc_random
paradigm: {init: random, train_readout: 0.08}
default_steps: {euler: 400, heun: 100}  # 50 Heun steps are too coarse for the lock that it reaches
train:
  steps: 400
  batch_size: 1024
  select: last
  checkpoint_every: 200
  gumbel: {start: 1.0, end: 1.0, straight_through: true}
test: {samples: 32768}
