# @package _global_
defaults:
  - override /nonideality: mismatch
  - override /solver: heun
  - override /gradient: backprop

paradigm:
  name: cnn
  data: shapes       # caltech, or a file or folder of images
  layout: auto       # what a two-dimensional array is: image, or an image in each of its rows or columns
  symmetric: true    # 7 trainables; false for 19
  invert: true       # each image also appears inverted
  height: 16         # of the generated shapes, and of flattened images that are not square
  width: 16

nonideality: {mismatch: {rstd: 0.1}, noise: {amplitude: 0.1}}
default_steps: {euler: 60, heun: 15, rk4: 15, adaptive: 15}
optimizer: {learning_rate: 0.01}
train: {steps: 64, batch_size: 128}
