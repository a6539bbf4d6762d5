defaults:
  - common
  - sources
  - data: cartpole
  - policy: demo
  - _self_

seed: 0
output: null  # an .npz file; by default episodes.npz in the run's folder
split: null  # a share of the episodes to train on: writes NAME-train.npz and NAME-held-out.npz in place of NAME.npz

hydra:
  job:
    name: collect
  help:
    header: |
      qmmr-collect logs a policy's episodes in a Gymnasium environment, or converts other logs, to an .npz file.

        qmmr-collect output=cartpole.npz              the logs that qmmr-train collects by default
        qmmr-collect data.env=Taxi-v4 data.episodes=500 data.horizon=30 policy=uniform output=taxi.npz
        qmmr-collect data.env=Pendulum-v1 policy=sb3 policy.model=sac.zip output=pendulum.npz
        qmmr-collect data.env=my_module:MyEnv-v0 policy=my_module.my_policy
        qmmr-collect data.path=logs.csv output=logs.npz
    footer: |
      Main settings:
        output=FILE.npz      by default episodes.npz in the run's folder
        data.env=ID          the Gymnasium environment; data.episodes and data.horizon say how much to log
        policy=...           the logging policy: an option below, or my_module.name
        data.path=FILE       logs to convert, with data.columns.ROLE=NAME where a column has no usual name
        split=0.5            write two files: this share of the episodes to train on, and the rest held out
        seed=0               of the episodes and of the split
