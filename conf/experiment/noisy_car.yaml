# @package _global_
# Figure 15: no exploration, and three times the steering noise that the clone was made under.
# Make that clone first: experiment=cloning domain=car_parking hydra.sweep.dir=outputs/car_cloning
defaults:
  - paper
  - override /domain: car_parking

sigma: 0.0
start_from: outputs/car_cloning/0/policy_0.safetensors
domain:
  action_noise: 0.3
