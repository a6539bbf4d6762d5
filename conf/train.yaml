defaults:
  - evaluation
  - policy: demo
  - _self_

minus: null  # the folder of an earlier result on the same logs, for the paired difference from it
baselines: [on_policy, pdis, wpdis, tabular_fqe, linear_fqe]  # the report shows those that the logs allow

hydra:
  job:
    name: train
  help:
    header: |
      qmmr-train estimates a policy's value from the logs of another.

        qmmr-train                                           a demo on CartPole, beside the true value
        qmmr-train data.path=logs.csv policy=my_module.rule  your logs, and `rule` in my_module.py
        qmmr-train data.path=logs.csv data.columns.action=item 'data.columns.observation=[age,city]' policy=uniform
        qmmr-train data.path=logs.npz policy=sb3 policy.model=ppo.zip policy.epsilon_greedy=0.05
        qmmr-train data.env=Taxi-v4 horizon=30 behavior=uniform policy=table policy.probabilities=table.npy
        qmmr-train --multirun seed=0,1,2 discriminator=neural,kernel
