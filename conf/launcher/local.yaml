# @package _global_
# Every job of a sweep at once, through submitit on this machine: a rehearsal for launcher=slurm.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 240
