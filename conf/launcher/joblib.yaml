# @package _global_
# A job on each core of this machine. With fewer workers, each job gets its share of the cores.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1
    batch_size: 1  # finished jobs return at once, which would make joblib batch the long ones
