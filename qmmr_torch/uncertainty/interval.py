"""The practical interval: a t-interval on one term an episode, widened by what the critic says of the bias."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from torch import Tensor

from qmmr_torch.levels.group import Group


@dataclass(frozen=True)
class Noise:
    """The noise in a mean of one term an episode."""

    deviations: Tensor  # [episodes], from the mean, divided by n
    standard_error: float
    freedom: float  # about how many episodes the standard error rests on

    @staticmethod
    def of(terms: Tensor, count: int, group: Group) -> "Noise":
        deviations = (terms - group.total(terms.sum()) / count) / count
        variance = float(group.total(deviations.square().sum()))
        if count < 2 or not variance > 0:
            return Noise(deviations, math.inf if count < 2 else variance, count - 1)
        # Satterthwaite's rule, which gives n − 1 for normal terms and few degrees of freedom for heavy tails.
        unevenness = float(group.total((deviations.square() / variance).square().sum())) - 1 / count
        return Noise(deviations, math.sqrt(variance * count / (count - 1)), min(count - 1, 2 / max(unevenness, 1e-300)))


def interval(
    estimate: float, noise: Noise, bias: float, bias_deviation: float, confidence: float
) -> tuple[float, float]:
    """Two-sided about the estimate, and far enough to be a one-sided bound on the critic's correction of it too."""
    deviation = math.hypot(noise.standard_error, bias_deviation)
    both, one = (
        student_quantile(each, noise.freedom) * deviation for each in ((1 + confidence) / 2, max(confidence, 0.5))
    )
    low, high = estimate - max(both, bias + one), estimate + max(both, one - bias)
    return (low, high) if low <= high else (-math.inf, math.inf)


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
