# @package _global_
# The recipe of arXiv 2411.03557, which the paradigm's defaults follow.
defaults:
  - override /paradigm: tln

label: tln_paper
