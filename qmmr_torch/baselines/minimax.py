"""Minimax weight learning (MWL), with the data-dependent bound of the paper's appendix "Further discussion on MIS"."""

import math

import torch

from qmmr_torch.baselines.encoding import checked, default_features
from qmmr_torch.baselines.fqe import choose_ridge, decompose, finite
from qmmr_torch.baselines.problem import Estimate, PairFunction, Problem
from qmmr_torch.baselines.registry import baseline
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.levels.settings import check_number

_COSINES = 192


@baseline("mwl")
def mwl(
    problem: Problem,
    *,
    features: PairFunction | None = None,
    ridge: float | None = None,
    reward_range: tuple[float, float] | None = None,
) -> Estimate:
    """Weights w_h = β_h·φ that zero the loss sup_f |Σ_h γ^h (mean(w_{h−1} f_h(s_h, π)) − mean(w_h f_h(s_h, a_h)))|.

    With f linear in the same features, the equations for β are block triangular and are solved step by step, with
    `ridge` as in `linear_fqe`. The default features are its polynomials and 192 random cosines.

    The bound holds if Q_h = θ_h·φ with every |θ_h| entry at most the largest possible |Q_h|, as with indicators, and
    if rewards lie in `reward_range` (by default the logged range). There is none if episodes were truncated early,
    or have weights or clusters. For rewards in [a, b] around 0, T_h = Σ_{k<H−h} γ^k and t = log((H + 1) / δ), it is

        (b − a) T_0 √((t + log 2) / 2n)
        + Σ_h γ^h T_h (max(−a, b) ‖g_h‖_1 + (b − a) / 2 · ‖w_h‖_n √((d_h + 2√(d_h t) + 2t) / n)).

    The first term is Hoeffding's for the first states, and g_h is the gap in the features. The weights lie in a span
    of rank d_h that is fixed before the step's noise, whose projection on it has a chi-square tail. Theorem 1 does
    not pay that factor in d_h.
    """
    episodes = problem.episodes
    count, penalty = len(episodes), choose_ridge(ridge, features, len(episodes))
    low, high = _reward_range(episodes, reward_range)
    # One event for the first states, and one a level for all weights in that level's span.
    surprise = math.log((len(problem.steps) + 1) / (1 - problem.confidence))
    remaining = (problem.discount ** torch.arange(problem.horizon, dtype=torch.float64, device="cpu")).cumsum(0).flip(0)
    bound = (high - low) * remaining[0].item() * math.sqrt((surprise + math.log(2)) / (2 * count))
    estimate, weights = 0.0, problem.first_shares(problem.sample_weights)
    bounded = episodes.weights is None and episodes.clusters is None and len(weights) == count
    for step in problem.steps:
        level, reach = problem.level(step), problem.discount**step * remaining[step].item()
        phi = default_features(problem, level, _COSINES) if features is None else checked(features, step)
        wanted = weights @ problem.expect(phi, level.observations, step, level.rows) / count
        design = phi(level.observations, level.actions)
        roots = (level.sample_weights / count).sqrt()
        left, singular, right = decompose(roots[:, None] * design)
        weights = count * roots * (left @ (singular / (singular**2 + penalty) * (right @ wanted)))
        estimate += problem.discount**step * (weights @ level.rewards).item() / count

        loss = max(-low, high) * (weights @ design / count - wanted).abs().sum().item()
        rank = len(singular)
        spread = math.sqrt(rank + 2 * math.sqrt(rank * surprise) + 2 * surprise)
        bound += reach * (loss + (high - low) / 2 * weights.norm().item() / count * spread)

        weights = weights[level.continues]
        if bool(level.truncated.any()):
            bounded, weights = False, weights * level.inheritance(level.sample_weights)
    return Estimate(finite(estimate), bound=bound if bounded else None)


def _reward_range(episodes: Episodes, declared: tuple[float, float] | None) -> tuple[float, float]:
    """The range with 0 in it, which is what an ended episode earns."""
    low, high = episodes.rewards.min().item(), episodes.rewards.max().item()
    if declared is not None:
        if not hasattr(declared, "__len__") or len(declared) != 2:
            raise InputError(f"reward_range must be (low, high), not {declared!r}.")
        for end in declared:
            check_number("Each end of reward_range", end, -math.inf, math.inf)
        slack = 1e-6 * max(-low, high)  # float32 logs of a reward that lies on the range's end
        if declared[0] > low + slack or declared[1] < high - slack:
            raise InputError(f"reward_range={declared!r} does not hold the logged rewards, from {low:g} to {high:g}.")
        low, high = declared
    return min(low, 0.0), max(high, 0.0)
