# @package _global_
# A sweep as a Slurm job array. Add hydra.launcher.partition=NAME, and hydra.launcher.gpus_per_node=1 for a GPU.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  mode: MULTIRUN
  launcher:
    timeout_min: 240
    cpus_per_task: 4
    mem_gb: 16
    array_parallelism: 64
