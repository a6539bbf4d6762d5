"""A backward regression in the matched features, whose residuals tell the estimate's noise and what bias is left."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.ridge import Ridge
from qmmr_torch.levels import Level, Levels
from qmmr_torch.policies.protocol import NoDensity
from qmmr_torch.solvers.importance import log_ratios
from qmmr_torch.solvers.method import RIDGE_STEPS, Method
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty.support import Support

_MOST_LEVERAGES = 1024


@dataclass(frozen=True)
class Fit:
    """One level of fitted-Q evaluation: `targets` r + γV(s′) and `fitted` Q(s, a) are [k, P]; `values` V(s) is [m, P]."""

    level: Level
    system: Ridge
    targets: Tensor
    fitted: Tensor
    values: Tensor
    surprise: Tensor | None  # [k, P], where some were cut in an unknown state: V(s′) less its regression, for the rest


@dataclass(frozen=True)
class Critique:
    """Everything has a last axis of policies.

    Attributes:
        terms: [episodes], each episode's part in the estimate: up to a constant, the estimate's noise is their mean's.
        bias: the estimate less the critic's correction of it.
        doubt: the variance that the critic's own uncertainty gives to the gaps that the weights left.
        stranded: [horizon], the share of the target's moments that the weights left unmatched, times its mass.
        unsupported: [horizon], the target's probability of taking an action that the logs lack there.
        cross_check: [episodes], the terms of the doubly robust estimate, if the logs have probabilities.
    """

    terms: Tensor
    bias: Tensor
    doubt: Tensor
    stranded: Tensor
    unsupported: Tensor
    cross_check: Tensor | None


def backward(run: Levels, method: Method) -> Iterator[Fit]:
    """Fit the levels from the last to the first."""
    following = run.zeros(len(run.episodes), len(run.targets))
    for step in reversed(range(len(run))):
        level = run[step]
        features = method.functions(level).features
        future, surprise = following[level.episodes], None
        if unfinished := run.unfinished(level):
            known, lost = unfinished
            coefficients, constant = method.critic(features.select(known)).regress(future[known], RIDGE_STEPS)
            usual = features.at_logged(coefficients) + constant
            future[lost], surprise = usual[lost], torch.zeros_like(future)
            surprise[known] = (future - usual)[known]
        system, targets = method.critic(features), level.rewards[:, None] + run.discount * future
        coefficients, constant = system.regress(targets, RIDGE_STEPS)
        values = features.at_target(coefficients) + constant
        following[level.owners] = values
        yield Fit(level, system, targets, features.at_logged(coefficients) + constant, values, surprise)


def criticize(run: Levels, method: Method, trace: Trace) -> Critique:
    """The estimate's error is a sum over levels of weight × Bellman noise, plus the gaps that the weights leave in Q."""
    policies, support = len(run.targets), Support(run)
    terms, (bias, doubt), stranded = run.zeros(len(run.episodes), policies), run.zeros(2, policies), trace.mass * 0
    robust = None if run.episodes.behavior_log_prob is None else torch.zeros_like(terms)
    for fit in backward(run, method):
        level, step, features = fit.level, fit.level.step, fit.system.features
        weights, discount = trace.weights[step, level.episodes], run.discount**step
        problem = method.solver.pose(level, _previous(run, method, trace, level))
        target = problem.moments(features)
        gap, mass_gap = features.logged(weights) - target, level.mean(weights) - problem.mass

        residuals = held_out(fit.system, fit.targets, weights)
        noise = weights * residuals
        if fit.surprise is not None:
            noise = noise + run.discount * (method.carry(level, features, weights) - weights) * fit.surprise
        aimed = level.mean(problem.on_target * fit.values)
        if problem.on_logged is not None:
            noise = noise + problem.on_logged * fit.fitted - (problem.previous * fit.values)[: len(noise)]
            aimed = level.mean(problem.previous * fit.values)
        terms[level.episodes] += discount * noise
        if step == 0:
            terms[level.owners] += fit.values
        if os.environ.get("NOBIAS") is None:
            bias += discount * (level.mean(weights * fit.fitted) - aimed)
        doubt += discount**2 * gap_variance(fit.system, gap, mass_gap, level.mean(residuals.square()))
        stranded[step] = unmatched_share(method, level, gap, target) * problem.mass.abs()
        support.add(level, problem.previous)
        robust = _doubly_robust(robust, fit)
    return Critique(terms, bias, doubt, stranded, support.finish(), robust)


def held_out(system: Ridge, targets: Tensor, weights: Tensor) -> Tensor:
    """[k, P], residuals with each pair left out of its own fit. That matters, and is done, for the heaviest pairs."""
    coefficients, constant = system.regress(targets)
    residuals = targets - system.features.at_logged(coefficients) - constant
    rows = weights.square().sum(1).topk(min(len(weights), _MOST_LEVERAGES)).indices
    residuals[rows] /= (1 - system.leverage(rows).to(residuals.dtype)).clamp(min=1e-3)[:, None] ** float(
        os.environ.get("HC", 1)
    )
    return residuals


def gap_variance(system: Ridge, gap: Tensor, mass_gap: Tensor, squared_residual: Tensor) -> Tensor:
    """The variance of θ·gap, reading the ridge regression as a Bayesian one; `squared_residual` is Σδ² / n."""
    features = system.features
    gap = gap - system.mean * mass_gap
    return (gap * system.solve(gap)).sum(0) * squared_residual / (features.share * features.level.count)


def unmatched_share(method: Method, level: Level, gap: Tensor, target: Tensor) -> Tensor:
    """The features' gap as a share of their target: for a table, the share of the mass on pairs that were not seen."""
    order = 2 if method.discriminator.ball else 1
    return (gap.norm(order, dim=0) / target.norm(order, dim=0)).nan_to_num(0.0, 0.0)


def _previous(run: Levels, method: Method, trace: Trace, level: Level) -> Tensor:
    """[m, P], the weights that this level was matched to."""
    if level.step == 0:
        return run.zeros(len(level.owners), len(run.targets)) + 1
    weights = trace.weights[level.step - 1]
    if run.loses_states(level.step - 1):
        before = run[level.step - 1]
        weights = weights.clone()
        weights[before.episodes] = method.carry(before, method.functions(before).features, weights[before.episodes])
    return weights[level.owners]


def _doubly_robust(later: Tensor | None, fit: Fit) -> Tensor | None:
    """One backward step of the doubly robust estimate, kept as its excess over the critic's value."""
    if later is None:
        return None
    level = fit.level
    try:
        ratios = log_ratios(level).exp()
    except NoDensity:
        return None
    excess = ratios * (fit.targets + level.run.discount * later[level.episodes] - fit.fitted)
    later[level.episodes] = excess + (fit.values if level.step == 0 else 0)
    return later
