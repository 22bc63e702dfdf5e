# @package _global_
# The recipe of arXiv 2411.03557, which the paradigm's defaults follow.
defaults:
  - override /paradigm: obc

label: obc_paper
