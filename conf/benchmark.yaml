defaults:
  - common
  - _self_

mode: accuracy  # or families, agents, ranking, risk, decisions, situations, speed, paper
out: outputs/benchmark  # each mode fills a folder of its name in here; a rerun makes only the missing records

agents: null  # for mode=agents and speed: a clone of DLR-RM/rl-trained-agents. Loading its files runs code from them.
peers: true  # for mode=families: also run the estimators that each family is measured against
growth: 10  # for mode=families: how many small problems of records also run with 16 times the episodes
rows: null  # for mode=speed: some of its rows, such as cartpole, further, table, hopper, episodes, horizon or policies
repeats: null  # for mode=speed: how often each time is taken
value_network: false  # for mode=situations: true runs the full default, at several times the cost

# For accuracy, families, agents, ranking, risk and situations. Each list may also be a single value.
estimators: null  # by default qmmr, and for accuracy [qmmr, qmmr_stationary, baselines]; [] only rewrites the table
tasks: null  # by default the mode's main tasks; "all" is every task
episodes: null  # by default each task's own number
seeds: null  # how many; by default 20, 200 for families, and 3 for agents
first_seed: 0
rollouts: null  # episodes that measure a true value which is not known exactly; by default 400000, 400 for agents, 100000 for risk
prepare: false  # only store the true values, and the agents' logs
rerun: false  # make records again that exist, as after a change of code
whole_folder: true  # false leaves other seeds than this command's out of the table
device: auto

# More estimators, by name: keyword arguments of qmmr_torch.evaluate, or of the baseline that `estimator` names.
variants:
  quick:
    discriminator: {_target_: qmmr_torch.Neural, value_network: false}
  effort_4:
    effort: 4
  stationary_effort_4:
    effort: 4
    stationary: true
  untrained:
    discriminator: {_target_: qmmr_torch.Neural, trained_units: 0}
  no_model:
    discriminator: {_target_: qmmr_torch.benchmark.ablations.WithoutModel}
  no_counts:
    discriminator: {_target_: qmmr_torch.benchmark.ablations.WithoutCounts}
  no_regression:
    discriminator: {_target_: qmmr_torch.benchmark.ablations.WithoutRegression}
  no_trees:
    discriminator: {_target_: qmmr_torch.benchmark.ablations.WithoutTrees}
  no_reward_network:
    discriminator: {_target_: qmmr_torch.benchmark.ablations.WithoutRewardNetwork}
  no_folds:
    discriminator: {_target_: qmmr_torch.benchmark.ablations.WithoutFolds}
  paper_moments:
    discriminator: {_target_: qmmr_torch.benchmark.ablations.PaperMoments}
  no_updates:
    discriminator: {_target_: qmmr_torch.Neural, training_steps: 0}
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
        qmmr-benchmark mode=families tasks=tables seeds=30                generated problems, each unlike the last
        qmmr-benchmark mode=agents agents=rl-trained-agents               trained agents in MuJoCo and Box2D
        qmmr-benchmark mode=ranking                                       order families of policies
        qmmr-benchmark mode=risk                                          the return's distribution, and a cost
        qmmr-benchmark mode=decisions                                     groups, drop-out, rankings and sensitivity
        qmmr-benchmark mode=situations                                    logs that the verdict must flag
        qmmr-benchmark mode=speed                                         time and memory
        qmmr-benchmark mode=paper                                         the experiments on the paper's claims
    footer: |
      Main settings:
        mode=accuracy        or families, agents (with agents=CLONE), ranking, risk, decisions, situations, speed, paper
        out=FOLDER           a rerun makes only the missing records; rerun=true makes them all again
        seeds=20             how many, from first_seed=0
        estimators=[...]     qmmr, qmmr_stationary, model_based, d3rlpy, doubleml, a variant such as effort_4,
                             "scope_rl" or some of those: scope_dm, scope_pdis, scope_snpdis, scope_dr, scope_sndr, scope_dice,
                             "baselines" or some of those:
                             on_policy, is, pdis, wis, wpdis, tabular_fqe, linear_fqe, neural_fqe, wdr, mwl, pooled_fqe
        tasks=[...]          "all", or cartpole, pendulum, frozenlake, sepsis, acrobot, taxi, wide, drone, clicks, few,
                             wobble, sag, inventory, docking, lake8
                             with families: tables, records, memory, pixels
                             with agents: hopper, halfcheetah, lunarlander, walker2d, lunarlandercontinuous, or one kind
                             of logs: hopper-mixed
