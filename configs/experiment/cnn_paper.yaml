# @package _global_
# The recipe of arXiv 2411.03557, tested once on each Caltech test image and its inverse.
defaults:
  - override /paradigm: cnn

label: cnn_paper
paradigm: {data: caltech}
test: {samples: 4604}
