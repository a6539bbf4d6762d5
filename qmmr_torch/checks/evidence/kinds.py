"""Discrete actions in the groups by which their support is judged."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.data.spaces import Space
from qmmr_torch.encoding.items import item_codes
from qmmr_torch.levels.levels import Levels

_KINDS = 32


@dataclass(frozen=True)
class ActionKinds:
    """Each action is a kind of its own. With action features, similar items speak for one another and form one kind."""

    space: Space
    count: int
    numbers: Tensor | None = None  # [actions], each one's kind

    @staticmethod
    def of(run: Levels, discriminator: object) -> "ActionKinds":
        space, features = run.action_space, getattr(discriminator, "action_features", None)
        if features is None or (space.choices or 0) <= _KINDS:
            return ActionKinds(space, space.choices or 0)
        # Each center is the item farthest from the earlier ones, so that items unlike all others get their own kind.
        codes = item_codes(run, features)
        distances = (codes - codes[0]).norm(dim=1, keepdim=True)
        for _ in range(_KINDS - 1):
            center = codes[distances.amin(1).argmax(0, keepdim=True)]
            distances = torch.cat([distances, (codes - center).norm(dim=1, keepdim=True)], 1)
        return ActionKinds(space, _KINDS, distances.argmin(1))

    def index(self, actions: Tensor) -> Tensor:
        """[B, ...] as logged -> [B] kinds."""
        indices = self.space.index(actions)
        return indices if self.numbers is None else self.numbers.to(indices.device)[indices]

    def summed(self, probabilities: Tensor) -> Tensor:
        """[B, actions] -> [B, kinds]."""
        if self.numbers is None:
            return probabilities
        return probabilities.new_zeros(len(probabilities), self.count).index_add(1, self.numbers, probabilities)
