"""Fitted-Q evaluation: a ridge regression of Q in each level's features, from the last level to the first."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.discriminators.ridge import Ridge
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace


@dataclass(frozen=True)
class Fit:
    """One level of fitted-Q evaluation: `targets` r + γV(s′) and `fitted` Q are [k, C]; `values` V is [m, C]."""

    level: Level
    system: Ridge
    targets: Tensor
    fitted: Tensor
    values: Tensor
    coefficients: Tensor
    fitted_cut: Tensor  # what brings `fitted` within the possible returns
    value_cut: Tensor  # likewise for `values`
    surprise: Tensor | None  # [k, C], where some were truncated in an unknown state: the rest's V(s′) less its fit


def backward(
    run: Levels, method: Method, trace: Trace | None = None, rewards: Callable[[Level], Tensor] | None = None
) -> Iterator[Fit]:
    """Fit the levels from the last to the first. `rewards` may give [k, C] columns in place of a level's own.

    Where the weights of a `trace` are judged, each level is fitted to possible values only.
    """
    following = None
    for step in reversed(range(len(run))):
        level = run[step]
        features = method.functions(level, trace.levels[step].previous if trace else None).features
        earned = level.rewards[:, None] if rewards is None else rewards(level)
        following = run.zeros(run.slot_count, earned.shape[1]) if following is None else following
        future, surprise = following[level.next_slots], None
        if unfinished := run.unfinished(level):
            known, lost = unfinished
            coefficients, constant = method.regression(features.select(known)).regress(future[known], tuned.RIDGE_STEPS)
            usual = features.at_logged(coefficients) + constant
            future[lost], surprise = usual[lost], torch.zeros_like(future)
            surprise[known] = (future - usual)[known]
        system, targets = method.regression(features), earned + run.discount * future
        coefficients, constant = system.regress(targets, tuned.RIDGE_STEPS)
        fitted, values = features.at_logged(coefficients) + constant, features.at_target(coefficients) + constant
        fitted_cut, value_cut = cuts(level, fitted, values) if trace else (0 * fitted, 0 * values)
        following.zero_()[level.slots] = values + value_cut
        yield Fit(level, system, targets, fitted, values, coefficients, fitted_cut, value_cut, surprise)


def cuts(level: Level, fitted: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """What to add to Q [k, C] and V [m, C] to keep Q possible.

    The actions that were not logged are cut together, as their mean. With two actions that is exact.
    """
    low, high = level.run.values_from(level.step)
    chances, logged = torch.zeros_like(values), torch.zeros_like(values)
    logged[: len(fitted)] = fitted
    if level.mix.exact:
        taken = level.run.action_space.index(level.actions)[:, None]
        chances[: len(fitted)] = level.mix.probabilities.gather(1, taken)
    logged_cut, others = logged.clamp(low, high) - logged, values - chances * logged
    others_cut = others.clamp(low * (1 - chances), high * (1 - chances)) - others
    return logged_cut[: len(fitted)], chances * logged_cut + others_cut
