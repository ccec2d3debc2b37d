# @package _global_
# Figures 12, 17, 21 and 26: the five risk levels, from none to very high.
defaults:
  - paper

sigma: ${paper.chosen.sigma.${paper.level}}
label: ${algorithm.name} sigma=${sigma}
paper:
  level: high
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      paper.level: none,low,medium,high,very_high
