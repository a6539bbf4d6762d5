"""What the estimator needs of a critic."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Level
from qmmr_torch.models.protocol import Actor, Model
from qmmr_torch.models.transitions import Pairs
from qmmr_torch.policies.target import ActionMix

_MOST_ACTIONS = 32


@dataclass(frozen=True)
class Values:
    """Functions of a pair at one level: [k, C] at the logged pairs, and [m, C] averaged over the target's actions."""

    logged: Tensor
    expected: Tensor


@dataclass(frozen=True)
class Outlook:
    """What a model expects to follow a level's k logged pairs.

    Attributes:
        gaps: its mean of r + γV(s′) less Q, which is the value network's own error.
        futures: its mean of V(s′), if the episode goes on.
        ratios: how much more often the target meets such a pair than the logs do, over all levels together.
    """

    gaps: Tensor
    futures: Tensor
    ratios: Tensor


@dataclass(frozen=True)
class Outside:
    """Where the target's imagined episodes leave the logs. Curves are its probability at each level, [depth]."""

    unfamiliar: Tensor  # of a pair unlike the logged ones
    beyond: Tensor  # of a state with an entry outside its logged range
    entries: Tensor  # [D], each entry's part in that


@dataclass(frozen=True)
class Simulation:
    """The target in a model.

    Attributes:
        gaps: [depth], the discounted mean of `Outlook.gaps` at its imagined pairs. With V at the starts, they sum to
            the model's value.
        survival: [depth], the probability of reaching each level.
        deviation: a standard deviation for what the model's value owes to chance or to guesses.
        trust: the share of `Outlook.gaps` that is not the noise of the model's draws.
        error: the root mean square of r + γV(s′) − Q on real steps, less that share of the gaps.
        approximation: the share of that error which is the model's, as against noise.
        leaning: the share of it that is taken to lean one way, where no weights would show that.
        optimism: by what factor errors on new steps are larger, for a model that judges its own.
    """

    gaps: Tensor
    survival: Tensor
    deviation: float
    outside: Outside
    trust: float
    error: float
    approximation: float = 0.0
    leaning: float = 0.0
    optimism: float = 1.0


class ModelCritic(Protocol):
    """One policy's Q-function in a model of the dynamics."""

    @property
    def model(self) -> Model: ...

    @property
    def actor(self) -> Actor: ...

    @property
    def simulation(self) -> Simulation: ...

    def at(self, level: Level) -> Values:
        """Q, as one column."""

    def outlook(self, level: Level, values: Values) -> Outlook:
        """`values` are those of `at`."""

    def restarted(self, starts: Tensor) -> Simulation:
        """For other start weights [episodes, 1], such as a group's."""

    def state_values(self, states: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        """[B], V at flat states that need not be logged ones."""

    def added_rewards(self, pairs: Pairs) -> Tensor:
        """[B], what real steps showed the model's rewards to lack."""


def offered(mix: ActionMix, keys: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """[B, J, ...] actions and [B, J] shares, in float64. Of very many actions, J are drawn, at offsets `keys` [B]."""
    shares = mix.probabilities.double()
    actions = mix.actions.expand(len(shares), *mix.actions.shape[1:])
    if shares.shape[1] <= _MOST_ACTIONS or not mix.exact:
        return actions.double(), shares / shares.sum(1, keepdim=True)
    keys = torch.arange(len(shares), dtype=torch.float64, device="cpu") * 0.618 % 1 if keys is None else keys
    count, cumulative = _MOST_ACTIONS // 2, shares.cumsum(1)
    places = (torch.arange(count, device=shares.device) + keys.clamp(1e-6, 1 - 1e-6).to(shares.device)[:, None]) / count
    picks = torch.searchsorted(cumulative, places * cumulative[:, -1:])
    return mix.actions[0][picks].double(), torch.full_like(places, 1 / count)


def offered_at(level: Level) -> tuple[Tensor, Tensor]:
    """[m, 1 + J, ...] actions: first the logged one, or any where there is none, and then the target's, with shares."""
    actions, shares = offered(level.mix, level.streams.keys(level.owners, level.steps, salt=6))
    logged = torch.cat([level.actions.double().reshape(-1, *actions.shape[2:]), actions[len(level.actions) :, 0]])
    return torch.cat([logged[:, None], actions], 1), shares
