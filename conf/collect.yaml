defaults:
  - common
  - sources
  - data: cartpole
  - policy: demo
  - _self_

seed: 0
output: null  # an .npz file; by default episodes.npz in the run's folder

hydra:
  job:
    name: collect
  help:
    header: |
      qmmr-collect logs a policy's episodes in a Gymnasium environment, or converts other logs, to an .npz file.

        qmmr-collect output=cartpole.npz              the logs that qmmr-train collects by default
        qmmr-collect data.env=Taxi-v4 data.episodes=500 data.horizon=30 policy=uniform output=taxi.npz
        qmmr-collect data.env=Pendulum-v1 policy=sb3 policy.model=sac.zip output=pendulum.npz
        qmmr-collect data.env=my_module:MyEnv-v0 policy=python policy.object=my_module.my_policy
        qmmr-collect data.path=logs.csv output=logs.npz
