"""How far a fitted Q leaves the values that a return can have.

Weights that match a class cannot err on the critic's Q, which lies in that class. But the true Q is flat beyond a
cliff, where a smooth fit overshoots. The fit cut back to what is possible is closer to the truth and lies outside the
class, so the weights' gap on it shows a bias that nothing within the class can.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Level


def cuts(level: Level, fitted: Tensor, values: Tensor, steps: Sequence[int]) -> tuple[Tensor, Tensor]:
    """What to add to Q [k, C] and V [m, C] to keep Q possible at `steps`: one step, or one for each column.

    The actions that were not logged are cut together, as their mean. With two actions that is exact.
    """
    low, high = values.new_tensor([level.run.values_from(step) for step in steps]).T
    chances, logged = torch.zeros_like(values), torch.zeros_like(values)
    logged[: len(fitted)] = fitted
    if level.mixes[0].exact:
        taken = level.run.action_space.index(level.actions)[:, None]
        chances[: len(fitted)] = torch.cat([mix.probabilities.gather(1, taken) for mix in level.mixes], 1)
    logged_cut, others = logged.clamp(low, high) - logged, values - chances * logged
    others_cut = others.clamp(low * (1 - chances), high * (1 - chances)) - others
    return logged_cut[: len(fitted)], chances * logged_cut + others_cut


def gaps(level: Level, weights: Tensor, previous: Tensor, fitted_cut: Tensor, value_cut: Tensor) -> Tensor:
    """[2, P]: the weights' gap on the cuts at the lower bound, and on those at the upper one."""
    logged, target = (torch.stack([cut.clamp(min=0), cut.clamp(max=0)], 1) for cut in (fitted_cut, value_cut))
    return level.mean(weights[:, None] * logged) - level.mean(previous[:, None] * target)


def evident(all_gaps: Tensor) -> Tensor:
    """[horizon, P] from all levels' `gaps`: those of each bound that the target overshoots more than the weights do.

    Cutting several actions together understates the target's cuts, so a gap the other way may mean nothing.
    """
    below, above = all_gaps.unbind(1)
    return below * (below.sum(0) < 0) + above * (above.sum(0) > 0)
