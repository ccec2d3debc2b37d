# @package _global_
# Figures 13, 18, 22 and 27: evolution, and the risk-sensitive learner at three values of xi.
defaults:
  - paper
  - /experiment/rival: evolutionary

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment/rival: evolutionary,xi_low,xi_medium,xi_high
