# The keys and their defaults come from the dataclasses in pisrl_torch/config/: `settings` from
# Config, and each choice of `algorithm` from its options class. `--help` lists them.
defaults:
  - settings
  - _self_
  - domain: helicopter
  - algorithm: pisrl
  - experiment: null
  - launcher: null
  - override hydra/help: teaching
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null  # job.json is the record of a job's settings
