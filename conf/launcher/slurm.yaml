# @package _global_
# One Slurm job array. Add hydra.launcher.partition=NAME and whatever else your cluster asks for.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    cpus_per_task: 2
    mem_gb: 4
    timeout_min: 60
    max_num_timeout: 20  # a job that runs out of time is queued again, and goes on from its checkpoint
