"""What the backward regression says of the weights: the estimate's noise, and the bias that is left."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.critics.regression import Fit, backward
from qmmr_torch.discriminators.ridge import Ridge
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.policies.protocol import NoDensity
from qmmr_torch.solvers.importance import log_ratios
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty import overshoot
from qmmr_torch.uncertainty.support import Support
from qmmr_torch.uncertainty.unseen import UnseenPairs

_MOST_LEVERAGES = 1024


@dataclass(frozen=True)
class Critique:
    """Everything has a last axis of policies.

    Attributes:
        terms: [episodes], each episode's part in the estimate: up to a constant, the estimate's noise is their mean's.
        bias: the estimate less the critic's correction of it.
        overshoot: [horizon], the part of `bias` that shows only once the critic is cut to the possible returns.
        bias_deviation: a standard deviation for the bias that the critic cannot see, being unsure of Q and of pairs
            that were never logged.
        unmatched: [horizon], the share of the target's moments that the weights left unmatched, times its mass.
        unsupported: [horizon], the target's probability of taking an action that the logs lack there.
        cross_check: [episodes], the terms of the doubly robust estimate, if the logs have probabilities.
        drift: [logged steps], with no axis of policies: where pooled dynamics seem to depend on time, if anywhere.
        residuals: [logged steps, episodes], the Bellman residuals, laid out as the weights are; 0 at the levels that
            match the mass alone.
    """

    terms: Tensor
    bias: Tensor
    overshoot: Tensor
    bias_deviation: Tensor
    unmatched: Tensor
    unsupported: Tensor
    cross_check: Tensor | None
    drift: Tensor | None = None
    residuals: Tensor | None = None


def criticize(run: Levels, method: Method, trace: Trace) -> Critique:
    """The estimate's error is each level's weight × Bellman noise, plus the gaps that the weights leave in Q."""
    policies, support, unseen = len(run.targets), Support(run, method.discriminator), UnseenPairs(run)
    all_residuals = torch.zeros_like(trace.weights, dtype=torch.float32)
    terms, (bias, deviation, approximation) = run.zeros(len(run.episodes), policies), run.zeros(3, policies)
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
        if method.matches(step):
            all_residuals[step, level.episodes] = residuals.float()
        if fit.surprise is not None:
            noise = noise + run.discount * (method.carry(level, features, weights) - weights) * fit.surprise
        if problem.on_logged is not None:
            noise = noise + problem.on_logged * fit.fitted - (problem.previous * fit.values)[: len(noise)]
        terms[level.episodes] += discount * noise
        if step == 0:
            terms[level.owners] += problem.previous * fit.values
        if method.choice and method.choice.focused and run.count > tuned.APPROXIMATION_PAIRS:
            approximation += discount**2 * level.mean(noise.square()) * (1 / tuned.APPROXIMATION_PAIRS - 1 / run.count)
        bias += discount * (level.mean(weights * fit.fitted) - level.mean(problem.previous * fit.values))
        cut_gaps[step] = discount * overshoot.gaps(level, weights, problem.previous, fit.fitted_cut, fit.value_cut)
        deviation += discount * gap_deviation(fit.system, fit.coefficients, residuals, gap, mass_gap)
        unmatched[step] = unmatched_share(method, level, gap, target) * problem.mass.abs()
        support.add(level, problem.previous)
        unseen.add(level, discount * problem.previous, fit.targets - fit.values[: len(weights)])
        robust = _doubly_robust(robust, fit)
    beyond, deviation = overshoot.evident(cut_gaps), deviation.hypot(approximation.sqrt()).hypot(unseen.deviation())
    robust = None if robust is None else robust * run.start_weights()
    return Critique(
        terms, bias + beyond.sum(0), beyond, deviation, unmatched, support.finish(), robust, None, all_residuals
    )


def residuals_of(system: Ridge, targets: Tensor, weights: Tensor) -> Tensor:
    """[k, P] residuals, as large as the noise: those of the heaviest pairs make up for the pull of their own fit."""
    coefficients, constant = system.regress(targets, 2 if system.features.focused else 1)
    residuals = targets - system.features.at_logged(coefficients) - constant
    rows = weights.square().sum(1).topk(min(len(weights), _MOST_LEVERAGES)).indices
    residuals[rows] /= (1 - system.leverage(rows).to(residuals.dtype)).clamp(min=1e-3).sqrt()[:, None]
    return residuals


def gap_deviation(system: Ridge, coefficients: Tensor, residuals: Tensor, gap: Tensor, mass_gap: Tensor) -> Tensor:
    """The deviation of θ·gap, reading the ridge regression as a Bayesian one.

    Every level's gap leans the same way, toward the logging policy, so these add up as they are and not as squares.
    """
    features, gap = system.features, gap - system.mean * mass_gap
    level = features.level
    noise = level.mean(features.emphasized(residuals.square())) / (features.share * level.count)
    noise = noise * (level.run.count / level.run.effective_count)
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
        return run.start_weights()[level.owners]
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
