# @package _global_
# Figure 24: the helicopter at high risk, from very poor, poor and near-optimal case bases.
# `python -m benchmarks.reproduce --only starts` makes those files. paper.starts=DIR names others.
defaults:
  - paper
  - override /domain: helicopter

sigma: ${paper.chosen.sigma.high}
start_from: ${paper.starts}/${paper.start}.safetensors
label: ${algorithm.name} start=${paper.start}
paper:
  starts: outputs/reproduce/quick/starts
  start: poor
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      paper.start: very_poor,poor,near_optimal
