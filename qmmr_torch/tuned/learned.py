"""The numbers that shape the learned critics, each with its reason. They are the same for all data.

A network's shape is its width, its depth and its batch size, and then its updates and its learning rate.
"""

# What the values of an entry show

# An entry's values are listed if they are no more than this, and recur this often on average.
MOST_VALUES, LEAST_REPEATS = 512, 4
# Up to this many are always drawn from their list. More are, if that beats a step of usual size by this many nats.
FEW_VALUES, ORDER_MARGIN = 12, 0.05
# An exact value within a range, or a mode, holds at least this share of an entry's values. There are at most so many.
ATOM_SHARE, MOST_ATOMS = 0.03, 4
# Two modes are apart if half a percent of the values spans this share of their range.
GAP_SHARE = 0.12
# One-hot codes fill at most this many inputs. An input with a larger kurtosis than this is drawn in.
MOST_CODES, LONG_TAIL = 768, 10.0
# Up to this many actions have an output each.
LISTED_ACTIONS = 32

# The code that stands for images and for states with more entries than a model, or a regression, can take

MOST_ENTRIES, MOST_REGRESSED_ENTRIES = 256, 1024
CODE_SIZE, CODE_MAPS, CODE_FOLDS = 10, 16, 2
CODE_NETWORK = 48, 2, 64, 400, 0.015

# Where a model is tried

# With fewer episodes or steps, too little can be held out to tell whether a model predicts anything.
LEAST_EPISODES, LEAST_STEPS = 30, 300
# A model learns from a sample of at most this many steps, and keeps on course for at most this many levels.
MODEL_STEPS, MOST_LEVELS = 200_000, 2500
# States repeat if the distinct ones are under this share of the steps. Counts then serve as the model, as long as the
# target spends less than the second share of its steps on pairs that were never logged.
DISTINCT_SHARE, MOST_UNSEEN = 0.25, 0.02

# The dynamics model. The size of a problem is √(steps · entries of a state and an action).

FOLDS, SMALL_MODEL, TRIAL_UPDATES = 4, (64, 3, 256), 200
# After the trial, the small model gets this many updates for each unit of size, up to a limit.
MODEL_UPDATES, MOST_UPDATES = 1.0, 1000
# Dynamics are precise if over this share of the trial's errors is not noise, or it leaves under this share unexplained.
PRECISE = 0.3, 0.2
# Precise dynamics of this size get the large model in full. Its time falls as the fourth power of a smaller size.
LARGE_SIZE, LARGE_MODEL = 1400.0, (128, 4, 256, 6000)
# What an update costs beside its products, as a share of those in the large model.
UPDATE_OVERHEAD = 0.25
# Larger rates fit smooth dynamics faster, but diverge on contacts, and sooner in a wider network.
MODEL_RATE, LARGE_RATE, MODEL_DECAY = 0.02, 0.009, 0.03
# The penalty on each input's weights, over √steps. It keeps columns of noise out.
MODEL_SPARSITY = 1.0
# The factor on the loss of the chance of ending. Endings are rare, and a blurred edge ends imagined episodes too soon.
ENDING_WEIGHT = 20.0
# A reward's errors count as if its deviation were at least this share of the rewards', or a rare one would sway all.
LEAST_REWARD_SCALE = 0.2
# The moves that are added to the counts from each class, and to those from each class under each action.
MOVE_PRIOR = 2.0, 6.0
# Imagined states and rewards may pass their logged range by this share of it.
STATE_MARGIN = 0.25
# An entry's error is noise, and is sampled in full, if the last two thirds of training shrank it by less than the first
# factor. By the second it is approximation error, and is not sampled: it would shake a policy as nothing real does.
NOISE_RATIOS = (1.25, 1.7)
# A model sees the step, through this many cosines, if the step explains more than this share of one of its errors.
# At the last share, pooled steps get a warning.
MODEL_CLOCK, TIMED_SHARE, DRIFT_SHARE = 24, 0.03, 0.1

# The regression on real steps

# It needs this many steps, and takes at most this many. It runs if a model misses this share of the rewards.
LEAST_REGRESSED, REGRESSED_STEPS, MISSED_REWARDS = 100, 50_000, 0.05
# A term joins, and a learner is kept, at this many standard errors. There are hundreds of terms to try.
TERM_EVIDENCE, STAGE_EVIDENCE = 3.2, 2.0
# Beside a model, a further learner is tried only after one that explained this share of what was left.
STAGE_GAIN = 0.05
# The factor on the penalties that predict best. Shrinkage leans as the logging policy does, and noise does not.
ADDITIVE_PENALTY = 0.3
# The network's updates for each √step, and its penalty on each input's weights, over √steps.
REWARD_NETWORK, REWARD_UPDATES, REWARD_SPARSITY = (48, 2, 256, 0, 0.02), 4.0, 0.7
TREES = {"max_iter": 80, "learning_rate": 0.2, "max_leaf_nodes": 8, "max_bins": 127, "n_iter_no_change": 5}

# The target in the model

IMITATION = 64, 3, 256, 300, 0.02
# Rollouts from logged starts make twice the logged steps, within this range, and are at least this many.
ROLLOUT_STEPS, LEAST_ROLLOUTS = (15_000, 60_000), 256
VALUE_NETWORK, VALUE_CLOCK, VALUE_SPARSITY = (64, 3, 512, 0, 0.015), 6, 0.3
# Its updates for each unit of size, and their limits.
VALUE_UPDATES, VALUE_UPDATE_RANGE = 0.45, (160, 600)
# The rounds of its training, after each of which the λ-returns are computed anew.
VALUE_RENEWALS, VALUE_LAMBDA = 4, 0.8
# More fresh rollouts are run until their standard error is this share of the logs' own, or they make this many steps.
ROLLOUT_PRECISION, MOST_ROLLOUT_STEPS = 0.3, 300_000
# Each logged step gets as many mirrored pairs of imagined successors, up to 4, as make this many in all.
DRAWN_STEPS = 60_000

# The moments

# The penalty of the pooled ratios on the model's standardized features: a constant, and a part over the steps.
RESPONSE_PENALTY, RESPONSE_PRIOR = 0.02, 100.0
# Their change to the estimate counts half at this many of its standard errors, and hardly at all beyond.
POOLED_REACH = 2.0
# Before the real steps speak, a model's value is taken to be off by this many standard errors of even weights.
MODEL_DOUBT = 2.0
# A level is asked to move Q's mean by at most what this share of its weights' norm can. The rest waits for the next.
MOST_TILT = 0.5

# The interval: how much of each sign of error counts as a standard deviation

# The weights' correction of the model, and the pooled ratios' change to it. They make nearly all of it where the
# model's errors are mostly noise, and only a part where they are not.
CORRECTION_SHARES = 0.15, 0.6
# The model's typical error, once for each imagined step outside the logs, as if all leaned one way.
OUTSIDE_SHARE = 1.0
# At least the first share of its errors that are not noise, over all the target's steps, if it leaves the second share
# of the changes unexplained. That grows with the fourth root of what it leaves, by up to the last factor.
LEANING = 0.11, 0.004, 1.3
# Without a model, this factor times √(the regression's degrees of freedom a step) of the residuals' standard error,
# up to a limit. What so few rows leave unlearned still confounds, and the weights cannot match it.
FIT_SHARE = 6.0, 1.8
# An imagined pair is outside the logs if its leverage is above this quantile of the logged pairs'. The penalty is
# small, since it is the directions in which the logs hardly vary that show a departure.
OUTSIDE_QUANTILE, LEVERAGE_PENALTY = 0.995, 1e-3
