# @package _global_
defaults:
  - override /nonideality: noise
  - override /solver: heun
  - override /gradient: backprop

paradigm:
  name: obc
  patterns: digits   # or a text file of 0 and 1, a .npy file, or a folder of images
  layout: auto       # what a two-dimensional array is: image, or a pattern in each of its rows or columns
  connectivity: 4    # 8, or all
  bits: 2
  init: hebbian      # or random
  lock: 1.0
  train_lock: true
  noise_per_coupling: true
  corruption: uniform  # or flip
  flip_probability: 0.1
  train_readout: null  # an earlier time at which training reads the phases

nonideality: {mismatch: {rstd: 0.1}, noise: {amplitude: 0.025}}
default_steps: {euler: 200, heun: 50, rk4: 50, adaptive: 50}
optimizer: {learning_rate: 0.1}
train:
  steps: 64
  batch_size: 512
  select: best
  validation_samples: 4096
  validate_every: 2
  gumbel: {start: 10.0, end: 1.0}
test: {samples: 8192}
