"""The numbers that shape the learned critic, each with its reason. They are the same for all data."""

# Where a model is tried

# With fewer episodes or steps, too little can be held out to tell whether a model predicts anything.
LEAST_EPISODES, LEAST_STEPS = 30, 500
# A model learns from a sample of at most this many steps, and this many numbers. All steps then correct it.
MODEL_STEPS, MODEL_NUMBERS = 200_000, 2**23
# A small network cannot predict wider states, nor keep on course for more levels.
MOST_ENTRIES, MOST_LEVELS = 256, 2500
# Imagined episodes stop where the discount has fallen to this. Later levels keep their plain weights; pooled steps
# have none, and so go further.
LEAST_DISCOUNT, LEAST_POOLED_DISCOUNT = 5e-3, 1e-4
# States repeat if the distinct ones are under this share of the steps. Counts then serve as the model, as long as the
# target spends less than the second share of its steps on pairs that were never logged.
DISTINCT_SHARE, MOST_UNSEEN = 0.25, 0.02

# The dynamics model

HELD_OUT_SHARE = 0.08
# A category with up to this many values gets a softmax.
DISCRETE_VALUES = 32
# The width, the depth and the batch size, by the size of the problem: √(steps · entries of a state and an action).
MODEL_SHAPES = {800: (64, 3, 256), float("inf"): (96, 4, 512)}
# Updates for each unit of that size, and their limits. Small logs then take under a second.
MODEL_UPDATES, MODEL_UPDATE_RANGE = 1.5, (150, 3000)
# Larger rates fit smooth dynamics faster, but diverge on contacts.
MODEL_RATE, MODEL_DECAY = 0.02, 0.03
# The factor on the loss of the chance of ending. Endings are rare, and a blurred edge ends imagined episodes too soon.
ENDING_WEIGHT = 20.0
# Imagined states and rewards may pass their logged range by this share of it.
STATE_MARGIN = 0.25
# An entry's error is noise, and is sampled in full, if the last two thirds of training shrank it by less than the first
# factor. By the second it is approximation error, and is not sampled: it would shake a policy as nothing real does.
NOISE_RATIOS = (1.25, 1.7)
# The least gain in held-out log-likelihood, in nats a step, over a model that sees nothing.
LEAST_GAIN = 0.05
# A model sees the step, through this many cosines, if the step explains more than this share of one of its errors.
# At the last share, pooled steps get a warning.
MODEL_CLOCK, TIMED_SHARE, DRIFT_SHARE = 24, 0.03, 0.1

# The value network

# Its rollouts from logged starts make about this many steps, within these numbers of rollouts. As many again start
# from later logged states, since V must hold there too.
ROLLOUT_STEPS, ROLLOUT_RANGE = 100_000, (300, 1000)
VALUE_WIDTH, VALUE_DEPTH, VALUE_BATCH, VALUE_CLOCK = 64, 3, 512, 6
VALUE_UPDATES, VALUE_UPDATE_RANGE = 0.45, (100, 600)
VALUE_RATE, VALUE_DECAY = 0.015, 0.01
# The twelfths of the training at which the λ-returns are computed anew.
VALUE_RENEWALS, VALUE_LAMBDA = (3, 6, 9), 0.8
# The model's value comes from fresh rollouts, as V is too hopeful on those that it was fitted to. After a first batch,
# more are run until their standard error is this share of the logs' own noise, or they make this many steps.
FIRST_ROLLOUTS, ROLLOUT_PRECISION, MOST_ROLLOUT_STEPS = 256, 0.3, 400_000

# The weights

# The penalty of the best response on the networks' standardized hidden units: a constant, and a part over the steps.
RESPONSE_PENALTY, RESPONSE_PRIOR = 0.02, 100.0
# The projection moves a weight in proportion to its size plus this, so that the norm hardly grows.
TILT_FLOOR = 0.2
# It moves the weights by at most this many times those sizes. What is left over goes to the next level.
MOST_TILT = 4.0

# The interval: how much of each sign of error counts as a standard deviation

# The weights' correction of the model, which they may have made only in part.
CORRECTION_SHARE = 0.5
# The distance between the corrections by the plain and by the pooled weights.
WEIGHTS_SHARE = 0.5
# The plain estimate's distance from the result. It is the weakest sign, as the plain class is usually what is wrong.
PLAIN_SHARE = 0.2
# The model's typical error, once for each imagined step outside the logs, as if all leaned one way.
OUTSIDE_SHARE = 1.0
# At least this share of a network's errors, over all the target's steps. The weights share some of its bias, as where
# the observations are not quite the state, and then no disagreement shows it.
LEANING_SHARE = 0.025
# The factor on all of these with pooled steps, which lack the two signs that come from the plain weights.
POOLED_WIDENING = 1.5
# An imagined pair is outside the logs if its leverage is above this quantile of the logged pairs'. The penalty is
# small, since it is the directions in which the logs hardly vary that show a departure.
OUTSIDE_QUANTILE, LEVERAGE_PENALTY = 0.995, 1e-3
