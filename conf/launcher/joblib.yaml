# @package _global_
# A sweep's jobs in parallel on this machine. Needs the 'launchers' extra.
defaults:
  - override /hydra/launcher: joblib

hydra:
  mode: MULTIRUN
  launcher:
    n_jobs: -1  # one for each core; joblib divides the threads among them
