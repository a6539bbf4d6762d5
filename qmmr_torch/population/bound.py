"""The terms of the paper's a priori guarantees: tracking (Theorem 8) and the random-design bound (Corollary 10)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.errors import InputError
from qmmr_torch.population.matching import Population


@dataclass(frozen=True, eq=False)
class RandomDesignBound:
    """The paper leaves a universal constant out of all but `distortion`, so these show rates and certify nothing.

    Attributes:
        leading, higher_order: the dimension-free term of order 1/√n, and the term of order 1/n.
        tracking: [horizon], the bound on ‖w_h − w*_h‖_n.
        required_episodes: the n from which the statements hold.
        distortion: [horizon], χ_h, the bound on the relative error of squared sample norms on the span.
    """

    leading: float
    higher_order: float
    tracking: Tensor
    required_episodes: float
    distortion: Tensor


def random_design_bound(
    population: Population, episodes: int, confidence: float = 0.95, exact_stability: bool = True
) -> RandomDesignBound:
    """The terms for n = `episodes` and δ = 1 − `confidence`, with ρ exact or replaced by the paper's upper bound.

    All but the leading term are infinite if the leverage is. A d-dimensional ball's covering number is taken as 17^d.
    """
    if not episodes >= 1 or not 0 < confidence < 1:
        raise InputError(f"Need episodes ≥ 1 and a confidence between 0 and 1, not {episodes} and {confidence}.")
    horizon, delta, mdp = population.horizon, 1 - confidence, population.mdp
    leverage, coverage = population.leverage, population.coverage
    # Vmax. The range includes 0, the reward of an ended episode.
    rewards = mdp.rewards[mdp.probabilities > 0]
    value_range = horizon * float(rewards.max().clamp(min=0) - rewards.min().clamp(max=0))
    leading = value_range * math.sqrt(math.log(horizon / delta) / episodes) * (1 + float(coverage.sum()))

    # By volume, 17^d balls of radius 1/8 cover the unit ball in d dimensions.
    log_covering = population.dimension.double() * math.log(17)
    spread = leverage * (math.log(8 * horizon / delta) + 2 * log_covering) / episodes
    distortion = 4 / 3 * ((2 * spread).sqrt() + 4 / 3 * spread)
    if not bool(leverage.isfinite().all()):
        return RandomDesignBound(leading, math.inf, torch.full_like(coverage, math.inf), math.inf, distortion)

    stability = population.stability if exact_stability else population.stability_bound
    logarithms = math.log(horizon**2 / delta) + log_covering[:, None] + log_covering
    tracking = leverage * (stability * logarithms.sqrt() * (coverage[:, None] + 1)).sum(0) / math.sqrt(episodes)
    higher_order = value_range * float(tracking.sum()) / math.sqrt(episodes)
    # Theorem 8's condition at every level, since the corollary uses that theorem at every level.
    required = (leverage.cummax(0).values * stability.sum(0)).square() * logarithms.triu().amax(0)
    return RandomDesignBound(leading, higher_order, tracking, float(required.max()), distortion)
