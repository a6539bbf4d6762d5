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
history: 0
signals: null  # columns of the table, as in [cost,messages]
distribution: false
seed: 0
device: auto
checkpoint: null

rollouts: 2000  # episodes that measure the true value, where there is an environment; 0 leaves it out
distributed_timeout: 1800  # seconds that a process waits for the others under torchrun

hydra:
  help:
    footer: |
      Main settings:
        data.path=FILE           the logs; qmmr-inspect shows how they are read
        data.columns.ROLE=NAME   the column of the episode, time, observation, action, reward, cluster or weight
        data.missing=keep        allow empty observation cells
        horizon=STEPS            how many steps to sum; by default the longest episode's
        discount=0.99            by default 1
        confidence=0.9           of the interval; by default 0.95
        stationary=true          pool the steps, if the dynamics do not depend on time
        history=2                add the last steps to the state, if the observations leave something out
        signals=[cost,messages]  also estimate the sums of these columns
        distribution=true        also estimate the return's quantiles and CVaR
        checkpoint=FOLDER        save progress there, and resume from it
        device=cpu               by default a GPU where there is one
        discriminator.value_network=false   quicker, and less accurate on hard tasks
