# @package _global_
# Ray on this machine, or on a cluster with hydra.launcher.ray.init.address=auto or HOST:PORT.
defaults:
  - override /hydra/launcher: ray

hydra:
  launcher:
    ray:
      remote:
        num_cpus: 1  # of each job
        num_gpus: 0
