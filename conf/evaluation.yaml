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
return_range: null  # as in [0,1]
minimize: false
by: null
running_total: null
effort: 1.0
stationary: false
history: 0  # or auto
signals: null  # columns of the table, as in [cost,messages]
distribution: false
seed: 0
device: auto
checkpoint: null

fitted: null  # a folder: the first run saves its fit there, and later ones load it
sensitivity:  # the shares that a hidden confounder explains; one that is left out equals the other
  outcome: null
  action: null
episodes_for: null  # a half-width of the interval, or a list of them
overwrite: false  # replace an earlier result in the run's folder
rollouts: 2000  # episodes that measure the true value, where there is an environment; 0 leaves it out
distributed_timeout: 1800  # seconds that a process waits for the others under torchrun

hydra:
  help:
    footer: |
      Main settings:
        data.path=FILE           the logs; qmmr-inspect shows how they are read
        data.columns.ROLE=NAME   the column of the episode, time, observation, action, reward, cluster or weight
        horizon=STEPS            how many steps to sum; by default the longest episode's
        discount=0.99            by default 1
        stationary=true          pool the steps, if the dynamics do not depend on time
        history=auto             add the last steps to the state, if the observations leave something out
        minimize=true            lower is better; 'return_range=[0,1]' says what a return can be
        by=COLUMN                also estimate each subgroup's value
        signals=[cost,messages]  also estimate these columns' sums; distribution=true adds quantiles and CVaR
        sensitivity.outcome=0.05 the intervals under a hidden confounder; episodes_for=0.5 sizes the next study
        effort=4                 learn for longer; below 1 it is quicker, and less accurate on hard tasks
        fitted=FOLDER            learn from the logs once, for all the runs that name this folder
        checkpoint=FOLDER        save progress there, and resume from it
        device=cpu               by default a GPU where there is one
