"""The paper's tabular class."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.data.spaces import leaves
from qmmr_torch.discriminators.cells import Cells
from qmmr_torch.discriminators.protocol import Discriminator, Functions, value_span
from qmmr_torch.errors import Call, InputError, advice
from qmmr_torch.levels.levels import Level


class _Box(Functions):
    """θ holds one value a cell, each within the range of returns."""

    def best_response(self, gap: Tensor) -> Tensor:
        low, high = self.features.level.run.value_range
        above = (gap > 0).to(gap.dtype)
        raising, lowering = low + (high - low) * above, high - (high - low) * above
        return torch.where(((raising + lowering) * gap).sum(0) >= 0, raising, -lowering)

    def project(self, coefficients: Tensor) -> Tensor:
        """The hull of the box and its negative is the union of the boxes on the way from one to the other."""
        low, high = self.features.level.run.value_range
        half, farthest = (high - low) / 2, abs(high + low) / 2
        # The best centre is where the entries that stick out above and below balance. Their excess is piecewise linear
        # in the centre, and falls at the rate of the number that stick out.
        knots, order = torch.cat([coefficients - half, coefficients + half]).sort(0)
        outside = len(coefficients) + torch.where(order < len(coefficients), -1, 1).cumsum(0)[:-1]
        widths = knots.diff(dim=0)
        falls = outside * widths
        excess = (coefficients - half - knots[0]).sum(0) - falls.cumsum(0) + falls
        centre = knots[0] + (excess / outside.clamp(min=1)).clamp(min=0).minimum(widths).sum(0)
        centre = centre.clamp(-farthest, farthest)
        return coefficients.clamp(centre - half, centre + half)


@dataclass(frozen=True)
class Tabular(Discriminator):
    """Any function of the pair with values in [0, Vmax], or in the range of returns if rewards can be negative.

    Observations are the same state only if they are equal, and have the same entries missing.
    """

    ball = False
    shardable = False

    def at(self, level: Level, scales: Tensor | None = None) -> Functions:
        space, states = level.run.action_space, distinct_states(level)
        if space.choices is None:
            raise InputError(
                "Tabular needs discrete actions, and these are continuous. "
                f"Use {advice(discriminator=Call('Neural'))}, Kernel or Linear."
            )
        taken = states[: len(level.actions)] * space.choices + space.index(level.actions)
        actions = space.index(level.mix.actions.flatten(0, 1)).view(level.mix.actions.shape[:2])
        offered = states[:, None] * space.choices + actions
        cells, numbers = torch.cat([taken, offered.flatten()]).unique(return_inverse=True)
        features = Cells(level, len(cells), numbers[: len(taken)], numbers[len(taken) :].view_as(offered))
        return _Box(features, value_span(level))


def distinct_states(level: Level) -> Tensor:
    """[m], numbers from 0 that are equal exactly where the observations are."""
    numbers = torch.zeros(len(level.owners), dtype=torch.int64, device=level.device)
    for leaf in leaves(level.observations):
        for column in leaf.reshape(len(leaf), leaf.shape[1:].numel()).T:
            column = column.nan_to_num(torch.inf) if column.is_floating_point() else column  # NaN equals no NaN
            numbers = (numbers * len(numbers) + column.unique(return_inverse=True)[1]).unique(return_inverse=True)[1]
    return numbers
