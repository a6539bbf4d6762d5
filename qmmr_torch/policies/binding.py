"""A policy that is tied to the spaces of a task, and the base of the adapters that make one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Layout, Observations, Space, leaves
from qmmr_torch.policies.memory import CarriedMemory, Memory
from qmmr_torch.policies.placement import on_one_device
from qmmr_torch.policies.shaping import standardize

# Bounds on one call of a policy, so that its activations fit in memory.
_MOST_ROWS = 2**15
_MOST_NUMBERS = 2**22


@dataclass(frozen=True)
class Setting:
    """Where a policy is to act. There are no `episodes` while they are being collected."""

    observation_space: Layout
    action_space: Space
    episodes: Episodes | None = None

    @property
    def has_columns(self) -> bool:
        """Whether the observations were read from the named columns of a table."""
        return self.episodes is not None and bool(self.episodes.reading.of("observation"))

    @property
    def batch_rows(self) -> int:
        """How many observations a policy gets at once."""
        numbers = sum(space.size for space in leaves(self.observation_space)) + sum(self.action_space.counts)
        return max(1, min(_MOST_ROWS, _MOST_NUMBERS // max(numbers, 1)))

    def as_logged(self, actions: Tensor) -> Tensor:
        """Coded actions as the user's data had them."""
        return actions if self.episodes is None else self.episodes.logged_actions(actions)


@dataclass(frozen=True)
class Policy:
    """`policy(observations, step)` is a distribution with batch shape `[B]` and the event shape of one action.

    Discrete actions are 0-based indices: index i stands for the logged action `action_space.starts + i`.

    Attributes:
        act: gives any form of distribution, from observations, their step, and their logged rows if they have any.
        per_row: whether it needs those rows. Row `steps + i` stands for the final state of episode i.
        final_rows: for a policy by row, `[episodes]` bool, the final states at which it can act; None for none.
        uses_logged_action: whether it acts on the action that was logged in the row.
        memory: if there is one, the observations are pairs `(observations, remembered)`.
        carried: if its memory has joined the observations instead, how that part of them goes on.
        widened: whether `action_space` already holds all that it chooses in the logs.
        doubts: reasons why an estimate may not be for the policy that the user means.
    """

    act: Callable[[Any, int, Tensor | None], Any]
    action_space: Space
    step_dependent: bool = False
    per_row: bool = False
    final_rows: Tensor | None = None
    uses_logged_action: bool = False
    memory: Memory | None = None
    carried: CarriedMemory | None = None
    widened: bool = False
    doubts: tuple[str, ...] = ()

    def seeing(self, view: Callable[[Any], Observations]) -> "Policy":
        """The same policy for wider observations, of which `view` picks what it sees."""
        act, memory = self.act, self.memory
        if memory is None:
            return replace(self, act=lambda wider, step, rows: act(view(wider), step, rows), carried=None)
        blinded = replace(memory, update=lambda wider, *others: memory.update(view(wider), *others))
        return replace(self, act=lambda pair, step, rows: act((view(pair[0]), pair[1]), step, rows), memory=blinded)

    @torch.no_grad()
    def __call__(self, observations: Observations, step: int = 0, rows: Tensor | None = None) -> Distribution:
        output = on_one_device(self.act(observations, step, rows))
        return standardize(output, len(leaves(observations)[0]), self.action_space)


class Adapter(ABC):
    """A description of a policy that can be written down before the spaces are known."""

    @abstractmethod
    def bind(self, setting: Setting) -> Policy:
        """Check the description against the setting, and return the policy."""
