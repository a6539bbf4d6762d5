"""The numbers that shape the default estimate, each with its reason. They are the same for all data.

Defaults that a user can change are in the signatures of `Neural` and `ProjectedGradient`. The verdict's thresholds are
with their checks, and limits on memory with the code that they limit.

A checkpoint knows a level by its features, so a change under "The class" makes older checkpoints unusable.
"""

# The class

# Each band of cosine units: its frequency, and the logarithm of its amplitude before tuning. Q is mostly smooth.
BANDS = {0.4: 0.0, 0.8: 0.0, 1.6: -0.5, 3.2: -1.0}
# The same for units that see the state alone, the state moved by the action, and the two apart. The last kind has the
# most freedom, and so needs the most data.
KIND_AMPLITUDES = (0.0, 0.0, -1.0)
# The same for the features beside the units. Those that can fit single pairs start small.
SKIP_AMPLITUDES = {
    "state": 0.0, "action": -0.5, "product": -1.0, "agreement": 0.0, "peak": -1.5, "cell": -0.5, "pair": -1.0
}  # fmt: skip
# A unit's frequency in a real-valued action, as a share of that in the state.
ACTION_FREQUENCY = 0.7
# The spread of discrete actions' phases: so far apart that each action has a function of its own.
ACTION_PHASES = 2.5
# The widths, in standard deviations, of the peaks at the target's action, which smooth units would round off.
PEAK_WIDTHS = (0.3, 1.0)
# Products of the state and the action are left out beyond this many, where they would outnumber the units. With
# action features they are often the whole of Q, and so may be more.
MOST_PRODUCTS, MOST_FEATURE_PRODUCTS = 128, 512
# Indicators already tell listed states apart, and need only this share of the units beside them.
UNITS_BESIDE_INDICATORS = 0.25
# States with an indicator of their own, for each unit. Twice as many pairs have one.
INDICATORS_A_UNIT = 1.5
# Wider inputs are projected at random to this many columns, which keeps their distances and bounds the work.
MOST_INPUT_COLUMNS = 256
# Inputs are clipped to this many standard deviations, since one wild reading must not dominate the linear terms.
LARGEST_INPUT = 12.0
# Beyond this many episodes the trained units shrink as 1/√n. With few, the penalty leaves wide gaps for them to find;
# with many, they would chase single pairs.
TRAINED_EPISODES = 40
# The pairs that train those units, and that show how an action moves the state. Both fits are small.
MOST_TRAINING_PAIRS = 2048
MOST_TRANSITIONS = 4096

# The regression

# Each further ridge solve fits what the penalty left. This removes most of the shrinkage, which adds up over levels.
RIDGE_STEPS = 4
# A penalty for when none was chosen, as a share of the features' variance over n: small enough to judge any weights.
PILOT_PENALTY = 0.03

# The automatic choice

# Adam's step sizes, with a round for each pilot run. The second round decays, so that it settles.
TUNING_RATES = ((0.25,) * 20, (0.2,) * 15 + (0.1,) * 10 + (0.05,) * 5)
# The pilot's episodes, or steps if those allow more, and its share of the units. Scales need less data than Q does.
PILOT_EPISODES, PILOT_STEPS, PILOT_UNITS = 1000, 4000, 0.5
# A learned critic's values need no pilot, and one round serves. They are taken at this many levels.
CRITIC_RATES, CRITIC_LEVELS = (0.3,) * 18 + (0.15,) * 8 + (0.07,) * 6, 10
# With a discount the pilot stops where that has fallen to this, but not before this many levels. It needs the shape of
# Q where Q counts.
PILOT_DISCOUNT, PILOT_LEVELS = 0.05, 20
# Late levels match the mass alone once all that they can earn spans under this share of the standard error of the
# logged returns. The interval allows for the whole span.
TAIL_SHARE = 0.25
# So do levels with fewer pairs than this.
LEAST_PAIRS = 3
# The choices are logarithms on this grid and within these distances of 0, so that the bound can pay for their number.
GRID, SCALE_REACH, STRENGTH_REACH = 0.25, 6.0, 64.0
# The deviation of the normal prior on those logarithms, which holds the ones that the data say nothing of.
PRIOR_DEVIATION = 2.0
# The least noise, as a share of Q's variance: a perfect fit must not drive the penalty to zero.
LEAST_NOISE = 1e-3
# The factor on the likelihood's penalty. That one is best for one level, but its shrinkage adds up over the levels.
NOISE_FACTOR = 0.25

# Focused runs, in which the class's approximation error outweighs the noise

# A run is focused if a class of the second size leaves this many times less unexplained than one of the first. Noise
# alone gives at most about 1.1.
FOCUS_GAIN, COMPARED_SIZES = 1.4, (0.25, 1.5)
# The factor on the likelihood's penalty, which takes residuals to be independent, as approximation errors are not.
FOCUS_FACTOR = 10.0
# It is larger by this many times again beside a model of precise dynamics, which holds Q far better than units can.
# Matching them closely would only make the weights grow from level to level.
MODEL_FACTOR = 8.0
# Approximation error averages out like noise over about this many pairs, and no further.
APPROXIMATION_PAIRS = 1000
# What a focused run takes off the logarithm of each input's frequency: a smoother fit overshoots less beside cliffs.
FOCUS_SMOOTHING = 0.25
# Every pair's least emphasis, as a share of the mean, so that none is ignored.
BACKGROUND_EMPHASIS = 0.2
