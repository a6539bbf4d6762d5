"""A backward regression in the matched features, whose residuals tell the estimate's noise and what bias is left."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.ridge import Ridge
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.policies.protocol import NoDensity
from qmmr_torch.solvers.importance import log_ratios
from qmmr_torch.solvers.method import MISFIT_PAIRS, RIDGE_STEPS, Method
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty import overshoot
from qmmr_torch.uncertainty.support import Support

_MOST_LEVERAGES = 1024


@dataclass(frozen=True)
class Fit:
    """One level of fitted-Q evaluation: `targets` r + γV(s′) and `fitted` Q are [k, P]; `values` V is [m, P]."""

    level: Level
    system: Ridge
    targets: Tensor
    fitted: Tensor
    values: Tensor
    coefficients: Tensor
    fitted_cut: Tensor  # what brings `fitted` within the possible returns
    value_cut: Tensor  # likewise for `values`
    surprise: Tensor | None  # [k, P], where some were cut in an unknown state: V(s′) less its regression, for the rest


@dataclass(frozen=True)
class Critique:
    """Everything has a last axis of policies.

    Attributes:
        terms: [episodes], each episode's part in the estimate: up to a constant, the estimate's noise is their mean's.
        bias: the estimate less the critic's correction of it.
        overshoot: [horizon], the part of `bias` that shows only once the critic is cut to the possible returns.
        doubt: a standard deviation for the bias that the critic cannot see, being unsure of Q itself.
        unmatched: [horizon], the share of the target's moments that the weights left unmatched, times its mass.
        unsupported: [horizon], the target's probability of taking an action that the logs lack there.
        cross_check: [episodes], the terms of the doubly robust estimate, if the logs have probabilities.
        drift: [logged steps], with no axis of policies: where pooled dynamics seem to depend on time, if anywhere.
    """

    terms: Tensor
    bias: Tensor
    overshoot: Tensor
    doubt: Tensor
    unmatched: Tensor
    unsupported: Tensor
    cross_check: Tensor | None
    drift: Tensor | None = None


def backward(run: Levels, method: Method, weights: Tensor | None = None) -> Iterator[Fit]:
    """Fit the levels from the last to the first. Where `weights` are judged, each is fitted to possible values only."""
    following = run.zeros(len(run.episodes), len(run.targets))
    for step in reversed(range(len(run))):
        level = run[step]
        features = method.functions(level, weights).features
        future, surprise = following[level.episodes], None
        if unfinished := run.unfinished(level):
            known, lost = unfinished
            coefficients, constant = method.critic(features.select(known)).regress(future[known], RIDGE_STEPS)
            usual = features.at_logged(coefficients) + constant
            future[lost], surprise = usual[lost], torch.zeros_like(future)
            surprise[known] = (future - usual)[known]
        system, targets = method.critic(features), level.rewards[:, None] + run.discount * future
        coefficients, constant = system.regress(targets, RIDGE_STEPS)
        fitted, values = features.at_logged(coefficients) + constant, features.at_target(coefficients) + constant
        fitted_cut, value_cut = (
            (0 * fitted, 0 * values) if weights is None else overshoot.cuts(level, fitted, values, [step])
        )
        following[level.owners] = values + value_cut
        yield Fit(level, system, targets, fitted, values, coefficients, fitted_cut, value_cut, surprise)


def criticize(run: Levels, method: Method, trace: Trace) -> Critique:
    """The estimate's error is each level's weight × Bellman noise, plus the gaps that the weights leave in Q."""
    policies, support = len(run.targets), Support(run)
    terms, (bias, doubt, misfit) = run.zeros(len(run.episodes), policies), run.zeros(3, policies)
    unmatched, cut_gaps = run.zeros(run.horizon, policies), run.zeros(run.horizon, 2, policies)
    robust = None if run.episodes.behavior_log_prob is None else torch.zeros_like(terms)
    for fit in backward(run, method, trace.weights):
        level, step, features = fit.level, fit.level.step, fit.system.features
        weights, discount = trace.weights[step, level.episodes], run.discount**step
        problem = method.solver.pose(level, _previous(run, method, trace, level))
        target = problem.moments(features)
        gap, mass_gap = features.logged(weights) - target, level.mean(weights) - problem.mass

        residuals = residuals_of(fit.system, fit.targets, weights)
        noise = weights * residuals
        if fit.surprise is not None:
            noise = noise + run.discount * (method.carry(level, features, weights) - weights) * fit.surprise
        if problem.on_logged is not None:
            noise = noise + problem.on_logged * fit.fitted - (problem.previous * fit.values)[: len(noise)]
        terms[level.episodes] += discount * noise
        if step == 0:
            terms[level.owners] += fit.values
        if method.choice and method.choice.focused and run.count > MISFIT_PAIRS:
            misfit += discount**2 * level.mean(noise.square()) * (1 / MISFIT_PAIRS - 1 / run.count)
        bias += discount * (level.mean(weights * fit.fitted) - level.mean(problem.previous * fit.values))
        cut_gaps[step] = discount * overshoot.gaps(level, weights, problem.previous, fit.fitted_cut, fit.value_cut)
        doubt += discount * gap_doubt(fit.system, fit.coefficients, residuals, gap, mass_gap)
        unmatched[step] = unmatched_share(method, level, gap, target) * problem.mass.abs()
        support.add(level, problem.previous)
        robust = _doubly_robust(robust, fit)
    beyond, doubt = overshoot.evident(cut_gaps), doubt.hypot(misfit.sqrt())
    return Critique(terms, bias + beyond.sum(0), beyond, doubt, unmatched, support.finish(), robust)


def residuals_of(system: Ridge, targets: Tensor, weights: Tensor) -> Tensor:
    """[k, P] residuals, as large as the noise: those of the heaviest pairs make up for the pull of their own fit."""
    coefficients, constant = system.regress(targets, 1 if system.features.emphasis is None else 2)
    residuals = targets - system.features.at_logged(coefficients) - constant
    rows = weights.square().sum(1).topk(min(len(weights), _MOST_LEVERAGES)).indices
    residuals[rows] /= (1 - system.leverage(rows).to(residuals.dtype)).clamp(min=1e-3).sqrt()[:, None]
    return residuals


def gap_doubt(system: Ridge, coefficients: Tensor, residuals: Tensor, gap: Tensor, mass_gap: Tensor) -> Tensor:
    """The deviation of θ·gap, reading the ridge regression as a Bayesian one.

    Every level's gap leans the same way, toward the logging policy, so these add up as they are and not as squares.
    """
    features, gap = system.features, gap - system.mean * mass_gap
    level = features.level
    noise = level.mean(features.emphasized(residuals.square())) / (features.share * level.count)
    # Noiseless data is fitted perfectly, yet what was not seen may be as large as what was.
    unseen = system.penalty * coefficients.square().sum(0) / min(features.size, level.size)
    return ((gap * system.solve(gap)).sum(0) * noise.maximum(unseen)).abs().sqrt()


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
        weights[before.episodes] = method.carry(
            before, method.functions(before, trace.weights).features, weights[before.episodes]
        )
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
    later[level.episodes] = excess
    later[level.owners] += fit.values if level.step == 0 else -fit.value_cut
    return later
