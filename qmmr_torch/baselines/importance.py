"""The logs' own mean return, and the importance-sampling family.

An episode that was cut before the horizon hands its share to those that go on, as in the Kaplan-Meier estimator. That
is right when cuts do not depend on the state.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from qmmr_torch.baselines.problem import Estimate, Level, Problem
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError


@dataclass(frozen=True)
class Weighted:
    """A level's cumulative weights, 1/n included. Self-normalizing divided them, and all earlier ones, by `total`."""

    level: Level
    weights: Tensor
    total: Tensor


def check_probabilities(episodes: Episodes) -> Tensor:
    """The behavior policy's log-probabilities, without which there are no importance ratios."""
    if episodes.behavior_log_prob is None:
        raise InputError(
            "Importance sampling needs the behavior policy's probabilities, and these logs have none. "
            "Give behavior_log_prob (in a table, the column behavior_prob), or use Q-MMR or FQE, which need none."
        )
    return episodes.behavior_log_prob


def cumulative_weights(problem: Problem, shares: Tensor, normalized: bool, ratios: bool = True) -> Iterator[Weighted]:
    """Weigh the levels in turn, from each episode's share of the sample."""
    logged = check_probabilities(problem.episodes) if ratios else None
    weights, ended = shares, shares.new_zeros(())
    for step in problem.steps:
        level = problem.level(step)
        if logged is not None:
            wanted = problem.target.log_prob(level.observations, level.actions, step, level.rows)
            weights = weights * (wanted.double() - logged[level.rows].to(weights)).exp()
        total = weights.sum() + ended if normalized else torch.ones_like(ended)
        if total > 0:
            weights, ended = weights / total, ended / total
        yield Weighted(level, weights, total)
        ended = ended + weights[level.ends].sum()
        inherited = shares[~level.ends].sum() / shares[level.continues].sum() if bool(level.cut.any()) else 1.0
        weights, shares = weights[level.continues] * inherited, shares[level.continues]


def with_interval(problem: Problem, estimator: Callable[[Tensor], Tensor]) -> Estimate:
    """Evaluate a function of the episodes' shares at 1/n, with a normal interval from the delta method."""
    count = len(problem.episodes)
    with torch.inference_mode(False), torch.enable_grad():
        counts = torch.ones(count, dtype=torch.float64, device=problem.device, requires_grad=True)
        value = estimator(counts / counts.sum())
        (influence,) = torch.autograd.grad(value, counts)
    estimate = value.item()
    if not math.isfinite(estimate):
        raise InputError("The importance weights overflow. Check the behavior probabilities, or shorten the horizon.")
    if count < 2:
        return Estimate(estimate)
    error = influence.norm().item() * math.sqrt(count / (count - 1))
    reach = NormalDist().inv_cdf((1 + problem.confidence) / 2) * error
    return Estimate(estimate, (estimate - reach, estimate + reach))


def _per_decision(problem: Problem, normalized: bool, ratios: bool = True) -> Estimate:
    def estimator(shares: Tensor) -> Tensor:
        value = shares.new_zeros(())
        for each in cumulative_weights(problem, shares, normalized, ratios):
            _check_mass(each)
            value = value + problem.discount**each.level.step * each.weights @ each.level.rewards
        return value

    return with_interval(problem, estimator)


def _per_trajectory(problem: Problem, normalized: bool) -> Estimate:
    def estimator(shares: Tensor) -> Tensor:
        returns = problem.episodes.returns(problem.horizon, problem.discount).to(problem.device)
        value = shares.new_zeros(())
        for each in cumulative_weights(problem, shares, normalized):
            _check_mass(each)
            value = value / each.total + each.weights @ (returns[each.level.owners] * each.level.ends)
        return value

    return with_interval(problem, estimator)


def _check_mass(weighted: Weighted) -> None:
    if weighted.total == 0:
        raise InputError(
            f"By step {weighted.level.step} every episode has taken an action that the target never takes, so the "
            "importance weights are all 0 and cannot be normalized. Use Q-MMR or FQE, or shorten the horizon."
        )


def on_policy(
    episodes: Episodes,
    policy: object,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Estimate:
    """The logging policy's own mean return. `policy` is not used."""
    problem = Problem(episodes, policy, horizon, discount, confidence, seed, device)
    return _per_decision(problem, normalized=False, ratios=False)


def trajectory_is(
    episodes: Episodes,
    policy: object,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Estimate:
    """mean(ρ_{1:H} · return), where ρ_{1:h} is the product of the first h importance ratios."""
    problem = Problem(episodes, policy, horizon, discount, confidence, seed, device)
    return _per_trajectory(problem, normalized=False)


def pdis(
    episodes: Episodes,
    policy: object,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Estimate:
    """Per-decision importance sampling: Σ_h γ^h · mean(ρ_{1:h} · r_h)."""
    problem = Problem(episodes, policy, horizon, discount, confidence, seed, device)
    return _per_decision(problem, normalized=False)


def wis(
    episodes: Episodes,
    policy: object,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Estimate:
    """Self-normalized importance sampling: Σ ρ_{1:H} · return / Σ ρ_{1:H}."""
    problem = Problem(episodes, policy, horizon, discount, confidence, seed, device)
    return _per_trajectory(problem, normalized=True)


def wpdis(
    episodes: Episodes,
    policy: object,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Estimate:
    """Self-normalized per decision: Σ_h γ^h · Σ ρ_{1:h} · r_h / Σ ρ_{1:h}. An ended episode keeps its last weight."""
    problem = Problem(episodes, policy, horizon, discount, confidence, seed, device)
    return _per_decision(problem, normalized=True)
