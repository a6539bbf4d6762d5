"""A policy that is tied to the spaces of a task, and the base of the adapters that make one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Layout, Observations, Space, leaves
from qmmr_torch.policies.calling import Caller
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


@dataclass(frozen=True)
class Policy:
    """`policy(observations, step)` is a distribution with batch shape `[B]` and the event shape of one action.

    Discrete actions are 0-based indices: index i stands for the logged action `action_space.starts + i`.
    """

    act: Callable[[Observations, int, Tensor | None], Any]
    action_space: Space
    step_dependent: bool = False
    per_row: bool = False

    @classmethod
    def of(cls, function: Callable[..., Any], action_space: Space, has_columns: bool = False) -> "Policy":
        """From a callable that returns a distribution, and may declare `step`."""
        caller = Caller(function, has_columns=has_columns)
        return cls(lambda observations, step, rows: caller(observations, step), action_space, caller.step_dependent)

    @torch.no_grad()
    def __call__(self, observations: Observations, step: int = 0, rows: Tensor | None = None) -> Distribution:
        output = on_one_device(self.act(observations, step, rows))
        return standardize(output, len(leaves(observations)[0]), self.action_space)


class Adapter(ABC):
    """A description of a policy that can be written down before the spaces are known."""

    @abstractmethod
    def bind(self, setting: Setting) -> Policy:
        """Check the description against the setting, and return the policy."""
