# What qmmr-train and qmmr-compare share.
defaults:
  - common
  - sources
  - data: cartpole
  - policy@behavior: demo  # the logging policy, where logs are collected
  - discriminator: neural
  - solver: projected_gradient
  - _self_

# The arguments of qmmr_torch.evaluate.
horizon: null
discount: 1.0
confidence: 0.95
reward_range: null
stationary: false
seed: 0
device: auto
checkpoint: null

rollouts: 2000  # episodes that measure the true value, where there is an environment; 0 leaves it out
distributed_timeout: 1800  # seconds that a process waits for the others under torchrun
