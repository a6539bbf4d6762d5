"""The logs' own mean return, and the importance-sampling family.

An episode that was truncated before the horizon hands its share to those that go on, as in the Kaplan-Meier
estimator. That is right when truncation does not depend on the state.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.baselines.intervals import with_interval
from qmmr_torch.baselines.problem import Estimate, Level, Problem
from qmmr_torch.baselines.registry import baseline
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError


@dataclass(frozen=True)
class Weighted:
    """A level's cumulative weights, with each episode's share of the sample in them.

    They are kept as logarithms, since a product of many ratios leaves the range of float64. `log_total` is what
    self-normalizing divides them by.
    """

    level: Level
    log_weights: Tensor
    log_total: Tensor

    @property
    def weights(self) -> Tensor:
        return (self.log_weights - self.log_total).exp() if self.log_total > -math.inf else self.log_weights.exp()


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
    shares = problem.first_shares(shares)
    log_weights, ended = shares.log(), shares[:0]
    for step in problem.steps:
        level = problem.level(step)
        if logged is not None:
            wanted = problem.target.log_prob(level.observations, level.actions, step, level.rows)
            log_weights = log_weights + (wanted.double() - logged[level.rows].to(log_weights))
        total = torch.cat([ended, log_weights]).logsumexp(0) if normalized else shares.new_zeros(())
        yield Weighted(level, log_weights, total)
        ended = torch.cat([ended, log_weights[level.ends]])
        inherited = level.inheritance(shares).log() if bool(level.truncated.any()) else 0.0
        log_weights, shares = log_weights[level.continues] + inherited, shares[level.continues]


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
        log_weights, owners = [], []
        for each in cumulative_weights(problem, shares, normalized):
            _check_mass(each)
            log_weights.append(each.log_weights[each.level.ends])
            owners.append(each.level.owners[each.level.ends.cpu()])
        return (torch.cat(log_weights) - each.log_total).exp() @ returns[torch.cat(owners)]

    return with_interval(problem, estimator)


def _check_mass(weighted: Weighted) -> None:
    if weighted.log_total == -math.inf:
        raise InputError(
            f"By step {weighted.level.step} every episode has taken an action that the target never takes, so the "
            "importance weights are all 0 and cannot be normalized. Use Q-MMR or FQE, or shorten the horizon."
        )


@baseline("on_policy")
def on_policy(problem: Problem) -> Estimate:
    """The logging policy's own mean return. `policy` is not used."""
    return _per_decision(problem, normalized=False, ratios=False)


@baseline("is")
def trajectory_is(problem: Problem) -> Estimate:
    """mean(ρ_{1:H} · return), where ρ_{1:h} is the product of the first h importance ratios."""
    return _per_trajectory(problem, normalized=False)


@baseline("pdis")
def pdis(problem: Problem) -> Estimate:
    """Per-decision importance sampling: Σ_h γ^h · mean(ρ_{1:h} · r_h)."""
    return _per_decision(problem, normalized=False)


@baseline("wis")
def wis(problem: Problem) -> Estimate:
    """Self-normalized importance sampling: Σ ρ_{1:H} · return / Σ ρ_{1:H}."""
    return _per_trajectory(problem, normalized=True)


@baseline("wpdis")
def wpdis(problem: Problem) -> Estimate:
    """Self-normalized per decision: Σ_h γ^h · Σ ρ_{1:h} · r_h / Σ ρ_{1:h}. An ended episode keeps its last weight."""
    return _per_decision(problem, normalized=True)
