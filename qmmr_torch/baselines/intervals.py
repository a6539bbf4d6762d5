"""Intervals by the delta method, over episodes or over their clusters."""

import math
from collections.abc import Callable
from statistics import NormalDist

import torch
from torch import Tensor

from qmmr_torch.baselines.problem import Estimate, Problem
from qmmr_torch.errors import InputError

_GRID = 2**16


def with_interval(problem: Problem, estimator: Callable[[Tensor], Tensor]) -> Estimate:
    """Evaluate a function of the episodes' shares of the sample, which sum to 1, and say how much it varies."""
    with torch.inference_mode(False), torch.enable_grad():
        counts = torch.ones(len(problem.episodes), dtype=torch.float64, device=problem.device, requires_grad=True)
        weighted = counts * problem.sample_weights.clone()
        value = estimator(weighted / weighted.sum())
        (influence,) = torch.autograd.grad(value, counts)
    estimate, clusters = value.item(), problem.episodes.clusters
    if not math.isfinite(estimate):
        raise InputError("The importance weights overflow. Check the behavior probabilities, or shorten the horizon.")
    if clusters is not None:
        influence = clusters.unique(return_inverse=True)[1].bincount(influence.cpu())
    count, level = len(influence), (1 + problem.confidence) / 2
    if count < 2:
        return Estimate(estimate)
    quantile = NormalDist().inv_cdf(level) if clusters is None else student_quantile(level, count - 1)
    reach = quantile * influence.norm().item() * math.sqrt(count / (count - 1))
    return Estimate(estimate, (estimate - reach, estimate + reach))


def student_quantile(level: float, freedom: int) -> float:
    """For a level above 1/2. With t = √freedom · tan θ, the density of θ is in proportion to cos(θ)^(freedom − 1)."""
    width = min(math.pi / 2, 10 / math.sqrt(freedom)) / _GRID
    density = ((torch.arange(_GRID, dtype=torch.float64, device="cpu") + 0.5) * width).cos() ** (freedom - 1)
    cells = ((2 * level - 1) * density.sum() - (density.cumsum(0) - density)) / density.clamp(min=1e-300)
    return math.sqrt(freedom) * math.tan(cells.clamp(0, 1).sum().item() * width)
