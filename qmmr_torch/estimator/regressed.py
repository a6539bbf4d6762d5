"""What a backward regression in the matched class says of the weights, where no critic was learned before them."""

from collections.abc import Callable

import torch
from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.critics.critique import Critique
from qmmr_torch.discriminators.ridge import Ridge
from qmmr_torch.estimator import overshoot
from qmmr_torch.estimator.backward import backward
from qmmr_torch.estimator.unseen import UnseenPairs
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace, add_to_table

_MOST_LEVERAGES = 1024


def judged_by_regression(
    run: Levels, method: Method, trace: Trace, rewards: Callable[[Level], Tensor] | None = None, columns: int = 1
) -> Critique:
    """The estimate's error is each level's weight × Bellman noise, plus the gaps that the weights leave in Q.

    `rewards` gives so many `columns` in place of a level's own, within the run's range of rewards.
    """
    unseen, (terms, starts) = UnseenPairs(run, columns), run.zeros(2, len(run.episodes), columns)
    tables = torch.zeros(
        2 + run.pooled,
        len(trace.weights) if run.pooled else len(run),
        len(run.episodes),
        dtype=torch.float32,
        device=run.device,
    )
    bias, deviation, approximation = run.zeros(3, columns)
    unmatched, cut_gaps = run.zeros(run.horizon), run.zeros(run.horizon, 2, columns)
    for fit in backward(run, method, trace, rewards):
        level, step, features = fit.level, fit.level.step, fit.system.features
        solved, discount = trace.levels[step], run.discount**step
        weights, problem = solved.weights, method.solver.pose(level, solved.previous)
        target = problem.moments(features)
        gap, mass_gap = features.logged(weights) - target, level.mean(weights) - problem.mass

        residuals = residuals_of(fit.system, fit.targets, weights)
        noise = weights * residuals
        if method.matches(level):
            share = discount if run.pooled else 1.0
            found = fit.fitted[:, 0], (fit.targets - fit.fitted - fit.fitted_cut)[:, 0], torch.ones_like(weights[:, 0])
            for table, values in zip(tables, found, strict=False):
                add_to_table(table, level, share * values)
        if fit.surprise is not None:
            noise = noise + run.discount * (solved.carried - weights) * fit.surprise
        if problem.on_logged is not None:
            noise = noise + problem.on_logged * fit.fitted - (problem.previous * fit.values)[: len(noise)]
        terms.index_add_(0, level.episodes.to(run.device), discount * noise)
        if step == 0:
            terms.index_add_(0, level.owners.to(run.device), problem.previous * fit.values)
            starts.index_add_(0, level.owners.to(run.device), problem.previous * (fit.values + fit.value_cut))
        if method.choice and method.choice.focused and run.count > tuned.APPROXIMATION_PAIRS:
            approximation += discount**2 * level.mean(noise.square()) * (1 / tuned.APPROXIMATION_PAIRS - 1 / run.count)
        bias += discount * (level.mean(weights * fit.fitted) - level.mean(problem.previous * fit.values))
        cut_gaps[step] = discount * overshoot.gaps(level, weights, problem.previous, fit.fitted_cut, fit.value_cut)
        deviation += discount * gap_deviation(fit.system, fit.coefficients, residuals, gap, mass_gap)
        unmatched[step] = (unmatched_share(method, gap, target) * problem.mass.abs())[0]
        unseen.add(level, discount * problem.previous, fit.targets - fit.values[: len(weights)])
    beyond, deviation = overshoot.evident(cut_gaps), deviation.hypot(approximation.sqrt()).hypot(unseen.deviation())
    fitted, residuals = (tables[:2] / tables[2]).nan_to_num(0.0) if run.pooled else tables
    return Critique(terms, bias + beyond.sum(0), deviation, beyond, unmatched, starts[:, 0], fitted, residuals)


def residuals_of(system: Ridge, targets: Tensor, weights: Tensor) -> Tensor:
    """[k, C] residuals, as large as the noise: those of the heaviest pairs make up for the pull of their own fit."""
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


def unmatched_share(method: Method, gap: Tensor, target: Tensor) -> Tensor:
    """The features' gap as a share of their target: for a table, the share of the mass on pairs that were not seen."""
    order = 2 if method.discriminator.ball else 1
    return (gap.norm(order, dim=0) / target.norm(order, dim=0)).nan_to_num(0.0, 0.0)
