# @package _global_
# Longer training with a decaying rate.
defaults:
  - override /paradigm: cnn

label: cnn_best
paradigm: {data: caltech}
optimizer: {learning_rate: 0.02, schedule: cosine}
train: {steps: 2000, checkpoint_every: 200}
test: {samples: 18416}
