"""How far a fitted Q leaves the values that a return can have.

Weights that match a class cannot err on the critic's Q, which lies in that class. But the true Q is flat beyond a
cliff, where a smooth fit overshoots. The fit cut back to what is possible is closer to the truth and lies outside the
class, so the weights' gap on it shows a bias that nothing within the class can.
"""

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Level


def gaps(level: Level, weights: Tensor, previous: Tensor, fitted_cut: Tensor, value_cut: Tensor) -> Tensor:
    """[2, C]: the weights' gap on the cuts at the lower bound, and on those at the upper one."""
    logged, target = (torch.stack([cut.clamp(min=0), cut.clamp(max=0)], 1) for cut in (fitted_cut, value_cut))
    return level.mean(weights[:, None] * logged) - level.mean(previous[:, None] * target)


def evident(all_gaps: Tensor) -> Tensor:
    """[horizon, C] from all levels' `gaps`: those of each bound that the target overshoots more than the weights do.

    Cutting several actions together understates the target's cuts, so a gap the other way may mean nothing.
    """
    below, above = all_gaps.unbind(1)
    return below * (below.sum(0) < 0) + above * (above.sum(0) > 0)
