# @package _global_
# The Slurm launcher's way of working, tried on this machine. All jobs start at once.
defaults:
  - override /hydra/launcher: submitit_local

threads: 1

hydra:
  launcher:
    timeout_min: 1440
