defaults:
  - common
  - _self_

mode: accuracy  # or ranking, speed, paper
out: outputs/benchmark  # each mode fills a folder of its name in here; a rerun makes only the missing records

# For accuracy and ranking. Each list may also be a single value.
estimators: null  # by default [qmmr, qmmr_stationary, baselines], and qmmr for ranking; [] only rewrites the table
tasks: null  # by default the five main tasks, and cartpole and frozenlake for ranking; "all" is every task
episodes: null  # by default each task's own number
seeds: 20  # how many
first_seed: 0
rollouts: 400000  # episodes that measure a true value which is not known exactly
device: auto

# More estimators, by name: keyword arguments of qmmr_torch.evaluate, or of the baseline that `estimator` names.
variants:
  untrained:
    discriminator: {_target_: qmmr_torch.Neural, trained_units: 0}
  unfocused:
    discriminator: {_target_: qmmr_torch.benchmark.ablations.Unfocused}
  fixed_penalty:
    solver: {_target_: qmmr_torch.ProjectedGradient, penalty: 1.0e-4}
  one_step:
    solver: {_target_: qmmr_torch.ProjectedGradient, steps: 1}
  as_printed:
    discriminator: {_target_: qmmr_torch.Neural, trained_units: 0}
    solver: {_target_: qmmr_torch.NoRegretWeights, steps: 40}
  d3rlpy_high_rate:
    estimator: d3rlpy
    learning_rate: 1.0e-3

hydra:
  job:
    name: benchmark
  help:
    header: |
      qmmr-benchmark measures estimators on tasks whose true values are known, and resumes where it was stopped.

        qmmr-benchmark tasks=frozenlake 'estimators=[qmmr,wpdis]' seeds=5
        qmmr-benchmark tasks=all 'episodes=[100,1000]' out=results
        qmmr-benchmark 'estimators=[qmmr,untrained,mine]' +variants.mine.stationary=true
        qmmr-benchmark launcher=joblib first_seed=0,5,10,15 seeds=5       four processes fill one folder
        qmmr-benchmark mode=ranking                                       order families of policies
        qmmr-benchmark mode=speed                                         time and memory
        qmmr-benchmark mode=paper                                         the experiments on the paper's claims

      Estimators: qmmr, qmmr_stationary, d3rlpy, the variants below, and the baselines on_policy, is, pdis, wis,
      wpdis, tabular_fqe, linear_fqe, neural_fqe, wdr and mwl.
      Tasks: cartpole, pendulum, frozenlake, sepsis, acrobot, taxi, wide, drone, clicks, few, wobble, sag, inventory,
      docking, lake8.
