"""How far an unrecorded cause of both action and outcome could move an estimate.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short" (arXiv 2112.13398), with the weights as
the Riesz representer. docs/decisions.md derives the bound for several steps.
"""

import math

import torch
from torch import Tensor

from qmmr_torch.scores.interval import Interval, normal_quantile
from qmmr_torch.scores.noise import Noise, Sample


def exposure(run: Sample, weights: Tensor, residuals: Tensor, discount: float) -> tuple[float, float]:
    """Σ_h discount^h · ‖w_h‖ · ‖residual_h‖, and its standard error. Both tensors are [rows, episodes]."""
    stands_for = run.start_weights()[:, 0].to(weights.device)
    weight_squares = (weights.square() / stands_for).where(stands_for > 0, 0.0)
    residual_squares = residuals.square() * stands_for
    weight_norms, residual_norms = (
        (run.total(each.sum(1)) / run.count).sqrt() for each in (weight_squares, residual_squares)
    )
    discounts = discount ** torch.arange(len(weights), dtype=weights.dtype, device=weights.device)
    size = float(discounts @ (weight_norms * residual_norms))
    ratios = residual_norms / weight_norms, weight_norms / residual_norms
    slopes = [(discounts * each / 2).nan_to_num(0.0, 0.0) for each in ratios]
    return size, Noise.over(run, slopes[0] @ weight_squares + slopes[1] @ residual_squares).standard_error


def strength(outcome: float, action: float) -> float:
    """The bias's bound as a share of the exposure, for a confounder that explains these shares."""
    return math.sqrt(outcome * action / (1 - action))


def widened(estimate: float, ends: Interval, bias: float, bias_error: float, confidence: float) -> Interval:
    """Each end moves out by the `bias`, and allows for that number's own standard error."""
    noise = normal_quantile(confidence) * bias_error
    below, above = (bias + math.hypot(reach, noise) - abs(reach) for reach in (estimate - ends[0], ends[1] - estimate))
    return ends[0] - (below if math.isfinite(ends[0]) else 0), ends[1] + (above if math.isfinite(ends[1]) else 0)


def robustness(gain: float, ends: Interval, size: float, size_error: float, confidence: float) -> float:
    """The least equal share at which the gain's interval reaches 0."""
    if any(map(math.isnan, (gain, *ends, size))):
        return math.nan
    safe, unsafe = 0.0, 1.0
    for _ in range(40):
        share = (safe + unsafe) / 2
        scale = strength(share, share)
        low, high = widened(gain, ends, scale * size, scale * size_error, confidence)
        safe, unsafe = (safe, share) if low <= 0 <= high else (share, unsafe)
    return safe
