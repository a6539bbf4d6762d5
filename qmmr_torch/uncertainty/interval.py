"""The practical interval: a t-interval on one term an episode, widened by what the critic says of the bias."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Levels


@dataclass(frozen=True)
class Noise:
    """The noise in a mean of one term an episode."""

    deviations: Tensor  # [episodes], from the mean, divided by n
    standard_error: float
    freedom: float  # about how many units the standard error rests on
    units: int  # the independent ones: clusters if the logs have them, and else episodes

    @staticmethod
    def over(run: Levels, terms: Tensor) -> "Noise":
        """`terms` [episodes] include the sample weights. With clusters, this is the cluster-robust standard error."""
        shares = run.start_weights()[:, 0].to(terms.device) / run.count
        deviations = (terms - shares * run.total(terms.sum())) / run.count
        sums, units, total = deviations, run.count, run.total
        if run.episodes.clusters is not None:
            sums, shares = run.cluster_totals(torch.stack([deviations, shares], 1)).unbind(1)
            units, total = len(sums), lambda part: part  # every process holds all the clusters
        # A unit pulls the mean toward itself by its share. For equal shares this is Bessel's correction.
        squares = sums.square() / (1 - shares).clamp(min=1e-12)
        variance = float(total(squares.sum()))
        if units < 2 or not variance > 0:
            return Noise(deviations, math.inf if units < 2 else variance, units - 1, units)
        # Satterthwaite's rule, which gives n − 1 for normal terms and few degrees of freedom for heavy tails.
        unevenness = float(total((squares / variance).square().sum())) - 1 / units
        return Noise(deviations, math.sqrt(variance), min(units - 1, 2 / max(unevenness, 1e-300)), units)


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
