"""What a critic needs of a model of the dynamics, and of a policy that acts in it."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from qmmr_torch.models.transitions import Pairs
from qmmr_torch.policies.target import ActionMix


class Unusable(Exception):
    """The message completes "No model of the dynamics was used, because"."""


@dataclass(frozen=True)
class Forecast:
    """What a model expects of B pairs."""

    rewards: Tensor  # [B, 2], the mean reward if the episode goes on, and if it ends
    ending: Tensor  # [B], the chance that it ends
    successors: Tensor  # [draws, B, D], flat states
    noise: Tensor | None = None  # [B, 2], what a single draw adds to the rewards

    @property
    def reward(self) -> Tensor:
        return torch.lerp(self.rewards[:, 0], self.rewards[:, 1], self.ending)


class Model(Protocol):
    name: str

    def step(self, pairs: Pairs, generator: torch.Generator, draws: int = 1) -> Forecast:
        """An even number of draws may come in mirrored pairs, whose mean is less noisy. One has all of its skew."""


class Actor(Protocol):
    """The target on flat states of one level. Each method may raise `InputError` in a state that the logs lack."""

    step_dependent: bool

    def mix(self, states: Tensor, level: int, generator: torch.Generator) -> ActionMix:
        """All actions, or a few samples."""

    def sample(self, states: Tensor, level: int, generator: torch.Generator) -> Tensor:
        """One action a state, as logged."""

    def remembering(self, pairs: Pairs, level: int, successors: Tensor) -> Tensor:
        """`successors` [draws, B, D] with the policy's own next memory."""


def uniform(generator: torch.Generator, device: torch.device, *shape: int) -> Tensor:
    """Random numbers in (0, 1) that are the same on every device."""
    return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").clamp_(1e-6, 1 - 1e-6).to(device)
