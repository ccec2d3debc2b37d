# @package _global_
defaults:
  - override /algorithm: risk_sensitive

sigma: ${paper.chosen.sigma.high}
label: risk_sensitive xi=${algorithm.xi}
algorithm:
  xi: ${paper.chosen.xi.medium}
