# @package _global_
defaults:
  - override /nonideality: mismatch
  - override /solver: laplace
  - override /gradient: backprop

paradigm:
  name: tln
  branches: 32
  sections: 4
  challenges: 32         # reference challenges for each chip
  many_challenges: 1024  # for a second I2O with less sampling error; 0 for none
  scale: linear          # or log
  slope: 60.0            # of the logistic that stands for the response in training, per volt
  max_error_rate: null   # training pays for an estimated bit error rate above this

nonideality: {mismatch: {rstd: 0.1}, noise: {amplitude: 1.0e-07}}
default_steps: {euler: 20000, heun: 2000, rk4: 400, adaptive: 200}
optimizer: {learning_rate: 0.005}
train: {steps: 24, batch_size: 8, validation_samples: 64}
test: {samples: 192}
