# @package _global_
# Section 3.3: raise sigma tenfold until a run reaches max_failures. It works on any domain.
ladder: true
max_failures: 10
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      sigma: 9e-7,9e-6,9e-5,9e-4,9e-3,9e-2,9e-1
