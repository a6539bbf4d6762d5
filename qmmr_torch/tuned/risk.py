"""The numbers that shape the return's distribution, each with its reason. They are the same for all data."""

# Intervals are computed at these quantiles. They lie closest in the worst tail, of which most is asked.
THRESHOLD_SHARES = (1e-9, 0.005, 0.01, 0.02, 0.035, 0.075, *(each / 20 for each in range(1, 20)), 0.98, 0.995, 1.0)
# Without a model, the class is tuned for the chances of ending below these quantiles of the logged returns.
TUNED_SHARES = (0.1, 0.5, 0.9)
# This share of what that class leaves unexplained in a return counts as a standard deviation for all returns together.
BLUR_SHARE = 0.15
# A stored CDF has about this many steps at most.
KEPT_STEPS = 1000

# Imagined episodes make about this many steps, within these numbers of episodes. Their own noise in the CDF is then
# about 0.01, and the intervals allow for it.
IMAGINED_STEPS, EPISODE_RANGE = 600_000, (1000, 20_000)
# Rewards with no more values than this are drawn from those.
FEW_REWARDS = 32
# Imagined episodes stop where the discount has fallen to this.
LEAST_DISCOUNT = 1e-6
# Each real outcome is compared with this many of the model's, which add a share of 1 / DRAWS to its variance.
DRAWS = 2
# The rest of a return varies by at least this share of the returns' deviation, or few steps would decide a correction.
LEAST_REST = 0.05
# The model does not serve if errors that last within an episode amount to this share of the returns' variance.
MOST_LASTING = 0.15

# A correction of the CDF gets a warning if it exceeds this many standard deviations by this much.
MOST_DEVIATIONS, MOST_CORRECTION = 3.0, 0.05
