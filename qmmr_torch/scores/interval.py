"""The practical interval: Student's on one term an episode, longer toward a heavy tail, and widened for bias."""

import math
from statistics import NormalDist

from scipy.special import stdtrit

from qmmr_torch.scores.noise import Noise

Interval = tuple[float, float]
UNLIMITED = (-math.inf, math.inf)


def interval(
    estimate: float, noise: Noise, bias: float, bias_deviation: float, confidence: float, left_out: float = 0.0
) -> Interval:
    """Two-sided about the estimate, and far enough to be a one-sided bound on the critic's correction of it too.

    Both ends then move out by `left_out`, an error that is bounded for certain.
    """
    deviation = math.hypot(noise.standard_error, bias_deviation)
    skewness = noise.skewness * (noise.standard_error / deviation) ** 3 if 0 < deviation < math.inf else 0.0

    def reach(side: int) -> float:
        both, one = (
            _deviations(each, noise.freedom, side * skewness) * deviation
            for each in ((1 + confidence) / 2, max(confidence, 0.5))
        )
        return max(both, one - side * bias)

    low, high = estimate - reach(-1), estimate + reach(1)
    return (low - left_out, high + left_out) if low <= high else UNLIMITED


def within(ends: Interval, estimate: float, limits: Interval) -> Interval:
    """Cut off what is impossible. An estimate beyond a limit counts as on it, so that its doubt is not cut away."""
    (low, high), (least, most) = ends, limits
    if math.isnan(low) or math.isnan(high):
        return ends
    if math.isfinite(estimate):
        low, high = low - max(estimate - most, 0.0), high + max(least - estimate, 0.0)
    return min(max(low, least), most), max(min(high, most), least)


def gap_limits(one: Interval, other: Interval) -> Interval:
    """What a number within the first limits can be, less one within the others."""
    return one[0] - other[1], one[1] - other[0]


def hull(one: Interval, other: Interval) -> Interval:
    return min(one[0], other[0]), max(one[1], other[1])


def student_quantile(probability: float, freedom: float) -> float:
    """For any degrees of freedom, whole or not. Fewer than 1 count as 1."""
    return float(stdtrit(max(freedom, 1.0), probability))


def normal_quantile(confidence: float) -> float:
    """How many standard deviations a two-sided interval reaches."""
    return NormalDist().inv_cdf((1 + confidence) / 2)


def _deviations(probability: float, freedom: float, skewness: float) -> float:
    """How many standard deviations to reach toward a side on which the estimate has this skewness.

    A sample that has met too little of a long tail has both too low a mean and too low a variance. So the variance is
    taken at the interval's end, where it is larger by the skewness times the distance; for a count of rare events,
    that is the score interval. The other side is not shortened, since one outlier of a symmetric tail looks the same.
    """
    student = student_quantile(probability, freedom)
    lean = student * NormalDist().inv_cdf(probability) * max(skewness, 0.0) / 2
    return max(student, lean + math.hypot(NormalDist().inv_cdf(probability), lean))
