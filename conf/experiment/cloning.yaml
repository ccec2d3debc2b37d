# @package _global_
# Figures 11, 16, 20 and 25: Figure 6's clone against IB1, from the same episodes of the teacher.
defaults:
  - paper

episodes: 0
teacher_episodes: ${paper.chosen.ib1_episodes}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: pisrl_literal,ib1
