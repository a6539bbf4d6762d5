"""How strong each recorded column is as a confounder, to judge the strength of a hidden one by.

Refitting without each column would take as many runs as there are columns. Linear regressions stand in for that: what
a column adds to the others in explaining the logged action, and the critic's Q.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from qmmr_torch.estimator.decisions.balance import Steps
from qmmr_torch.estimator.decisions.columns import Ranges, moments
from qmmr_torch.results.decisions import Strength

MOST_COLUMNS, MOST_INDICATORS = 200, 300
_RIDGE = 1e-6


def strengths(steps: Steps, levels: Tensor, fitted: Tensor, residuals: Tensor) -> dict[str, Strength]:
    """The shares that each column would explain had it been hidden, the strongest first. The tensors are [N]."""
    if not 0 < len(steps.entries) <= MOST_COLUMNS:
        return {}
    total, parts = steps.group.total, _regressors(steps)
    masses, kinds = steps.logged / total(steps.logged.sum()), one_hot(steps.kinds, len(steps.actions)).to(fitted.dtype)
    table = _centered(torch.cat([*parts, kinds, fitted[:, None]], 1), levels, masses, steps)
    gram = total(table.T @ (table * masses[:, None])).nan_to_num(0.0, 0.0, 0.0)
    sizes = [part.shape[1] for part in parts]
    width = sum(sizes)

    # If a column moves the chance p of an action with variance v, the weights' mean square there owes it v / p².
    chances, squares = total(masses @ kinds), total(steps.weighted.square().div(steps.logged).nan_to_num(0, 0) @ kinds)
    by_chance = chances * (1 - chances) * total(masses.square().sum())
    moved = _added(gram[:width, :width], gram[:width, width:-1], sizes) - gram.new_tensor(sizes)[:, None] * by_chance
    action = ((moved / chances.square()).nan_to_num(0.0, 0.0, 0.0) @ squares / squares.sum()).clamp(0, 0.99)
    explained = _added(gram[:-1, :-1], gram[:-1, -1:], sizes)[:, 0]
    outcome = explained / (explained + total(masses @ residuals.square()))
    action, outcome = action.nan_to_num(0.0), outcome.nan_to_num(0.0)
    order = (outcome * action / (1 - action)).argsort(descending=True, stable=True).tolist()
    shares = torch.stack([outcome, action], 1).tolist()
    return {steps.entries[place].name: Strength(*shares[place]) for place in order}


def _regressors(steps: Steps) -> list[Tensor]:
    """For each column, [N, 1] standardized numbers or [N, C] indicators."""
    most, parts = max(MOST_INDICATORS // max(sum(entry.count > 0 for entry in steps.entries), 1), 2), []
    for entry, values in zip(steps.entries, steps.values.unbind(1), strict=True):
        if entry.count > 2:
            ranges = Ranges.of(entry, values, steps.group, (), most)
            parts.append(one_hot(ranges.bins(values), len(ranges.labels))[:, 1:].to(values.dtype))
        else:
            mean, spread = moments(values, steps.group)
            parts.append(((values - mean) / spread).nan_to_num(0.0, 0.0, 0.0)[:, None])
    return parts


def _centered(table: Tensor, levels: Tensor, masses: Tensor, steps: Steps) -> Tensor:
    """Within each level, or a column that grows with time would seem to explain whatever else does."""
    depth = int(steps.group.gather(torch.cat([levels, levels.new_zeros(1)]).max()).max()) + 1
    weighted = torch.cat([table, torch.ones_like(table[:, :1])], 1) * masses[:, None]
    sums = steps.group.total(weighted.new_zeros(depth, weighted.shape[1]).index_add(0, levels, weighted))
    return table - (sums[:, :-1] / sums[:, -1:]).nan_to_num(0.0, 0.0, 0.0)[levels]


def _added(gram: Tensor, crossed: Tensor, sizes: list[int]) -> Tensor:
    """[groups, targets]: the variance that each group of the first regressors explains beyond all the others."""
    inverse = torch.linalg.inv(gram + _RIDGE * torch.eye(len(gram), dtype=gram.dtype, device=gram.device))
    coefficients, first, found = inverse @ crossed, 0, []
    for size in sizes:
        own, first = slice(first, first + size), first + size
        found.append((coefficients[own] * torch.linalg.solve(inverse[own, own], coefficients[own])).sum(0))
    return torch.stack(found)
