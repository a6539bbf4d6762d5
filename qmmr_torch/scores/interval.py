"""The practical interval: a t-interval on one term an episode, widened by what the critic says of the bias."""

import math
from statistics import NormalDist

from qmmr_torch.scores.noise import Noise


def interval(
    estimate: float, noise: Noise, bias: float, bias_deviation: float, confidence: float, left_out: float = 0.0
) -> tuple[float, float]:
    """Two-sided about the estimate, and far enough to be a one-sided bound on the critic's correction of it too.

    Both ends then move out by `left_out`, an error that is bounded for certain.
    """
    deviation = math.hypot(noise.standard_error, bias_deviation)
    both, one = (
        student_quantile(each, noise.freedom) * deviation for each in ((1 + confidence) / 2, max(confidence, 0.5))
    )
    low, high = estimate - max(both, bias + one), estimate + max(both, one - bias)
    return (low - left_out, high + left_out) if low <= high else (-math.inf, math.inf)


def student_quantile(probability: float, freedom: float) -> float:
    """By the Cornish-Fisher series, which is within 1% at 95% from two degrees of freedom on."""
    z, freedom = NormalDist().inv_cdf(probability), max(freedom, 1.0)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))
