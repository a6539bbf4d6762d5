"""The logs cut into levels: at each, the logged pairs, and what the target policy would do in the same states."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes, move
from qmmr_torch.data.spaces import Observations, Space, leaves, map_leaves
from qmmr_torch.levels.devices import WIDE
from qmmr_torch.levels.group import Group
from qmmr_torch.levels.streams import Streams
from qmmr_torch.policies.target import ActionMix, Target

_KEPT_BYTES = 2**27


@dataclass(frozen=True, eq=False, kw_only=True)
class _Placed:
    """Where the data is worked on: the processes with their device, and the random streams."""

    group: Group
    streams: Streams
    wide: ClassVar[torch.dtype] = WIDE

    @property
    def device(self) -> torch.device:
        return self.group.device

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.wide, device=self.device)

    def total(self, part: Tensor) -> Tensor:
        """Sum over the processes."""
        return self.group.total(part)


@dataclass(frozen=True, eq=False)
class Level(_Placed):
    """k logged pairs and m ≥ k states: those of the pairs, then those that episodes reached as they were truncated.

    Index tensors lie on the CPU, and all else on the run's device.
    """

    run: "Levels"
    step: int
    count: int  # n, by which every sum is divided; over all processes
    size: int  # k, over all processes
    owners: Tensor  # [m] each state's episode
    steps: Tensor  # [m] each state's step
    observations: Observations  # [m, ...]
    actions: Tensor  # [k, ...]
    rewards: Tensor  # [k]
    mix: ActionMix  # the target's actions at the m states
    sample_weights: Tensor | None  # [k], those of the pairs' episodes
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def episodes(self) -> Tensor:
        """[k], each logged pair's episode."""
        return self.owners[: len(self.actions)]

    @property
    def rows(self) -> Tensor:
        """[m], each state's row in the logs; for a truncated episode's final state, one past its last row."""
        return self.run.episodes.offsets[self.owners] + self.steps

    @cached_property
    def slots(self) -> Tensor:
        """[m], where a sweep keeps each state's weight or value between levels."""
        return self.run.slots(self.owners, self.steps)

    @cached_property
    def next_slots(self) -> Tensor:
        """[k], the same for the state that each logged pair led to."""
        return self.run.slots(self.episodes, self.steps[: len(self.actions)] + 1)

    def mean(self, values: Tensor) -> Tensor:
        """Σ values / n over the first axis."""
        return self.total(values.sum(0)) / self.count

    def norm(self, values: Tensor) -> Tensor:
        """‖values‖_n over the first axis."""
        if self.group.size == 1:
            return torch.linalg.vector_norm(values, dim=0) / self.count**0.5
        return self.mean(values.square()).sqrt()

    def weighted(self, values: Tensor) -> Tensor:
        """[k, C] values, or [C] for every pair, each row times its sample weight."""
        return values if self.sample_weights is None else values * self.sample_weights[:, None]

    def ratio_norm(self, weights: Tensor) -> Tensor:
        """The norm that weights [k, C] would have if each episode were logged as often as its sample weight says."""
        return self.norm(weights if self.sample_weights is None else weights / self.sample_weights[:, None].sqrt())

    @cached_property
    def share(self) -> float:
        """k / n, with each pair counted by its sample weight."""
        return self.size / self.count if self.sample_weights is None else float(self.mean(self.sample_weights))

    def sample(self, most: int, salt: int = 0) -> Tensor:
        """About `most` of the logged pairs, evenly spread, and the same ones however the episodes are sharded."""
        if most >= self.size:
            return torch.arange(len(self.actions), device="cpu")
        keys = self.streams.keys(self.episodes, self.steps[: len(self.actions)], salt)
        return (keys * self.size < most).nonzero()[:, 0]

    def generator(self, purpose: str) -> torch.Generator:
        """A CPU random stream of this level's own, the same on every device and in every process."""
        return self.streams.generator(f"{purpose} {self.step}")


@dataclass(frozen=True, eq=False)
class Levels(_Placed):
    """One run's data. Levels are read and moved to the device when asked for, and kept only while they are small."""

    episodes: Episodes
    target: Target
    horizon: int
    discount: float
    reward_range: tuple[float, float]
    share: float = 1.0  # of the episodes that take part
    keyed_samples: bool = True  # whether a target's sampled actions depend on the state's place, and not on its batch
    shared: dict[Any, Any] = field(default_factory=dict)  # work on the logs alone, kept for all policies
    _kept: dict[int, Level] = field(default_factory=dict)
    pooled: ClassVar[bool] = False  # whether a level may weight the steps of other levels
    repeats: ClassVar[bool] = False  # whether all levels have the same data

    def __len__(self) -> int:
        """The number of levels that any episode reaches."""
        return len(self._sizes)

    def __iter__(self) -> Iterator[Level]:
        return (self[step] for step in range(len(self)))

    def __getitem__(self, step: int) -> Level:
        if step in self._kept:
            return self._kept[step]
        logged = (self.lengths > step).nonzero()[:, 0]
        arrived = (self.lengths == step).logical_and_(self.truncated_with_state).nonzero()[:, 0]
        owners = torch.cat([logged, arrived])
        return self._keep(self.assemble(step, owners, torch.full_like(owners, step), len(logged), self._sizes[step]))

    def slots(self, owners: Tensor, steps: Tensor) -> Tensor:
        """A number for each state, below `slot_count`. A level has one state an episode, so the episode's serves."""
        return owners

    @property
    def slot_count(self) -> int:
        return len(self.episodes)

    def sizes(self) -> list[int]:
        """The number of pairs that each level is sure to have, over all processes."""
        return self._sizes

    def by_step(self) -> "Levels":
        """The levels in which each has its own steps alone."""
        return self

    def _keep(self, level: Level) -> Level:
        parts = [*leaves(level.observations), level.mix.probabilities]
        size = 4 * sum(part.nbytes for part in parts)  # with what discriminators derive from them
        if size * len(self) <= _KEPT_BYTES:
            self._kept[level.step] = level
        return level

    def assemble(self, step: int, owners: Tensor, steps: Tensor, logged: int, size: int) -> Level:
        """Read the states of `owners` at `steps`, of which the first `logged` come with their action and reward."""
        episodes, device = self.episodes, self.device
        finals = steps == episodes.lengths[owners]  # always the last of the states
        rows = (episodes.offsets[owners] + steps)[~finals]
        observations = episodes.observations_at(rows, device)
        if len(rows) < len(owners):
            observations = map_leaves(
                lambda seen, last: torch.cat([seen, move(last[owners[finals]], device).to(seen.dtype)]),
                observations,
                episodes.final_observations,
            )
        places = self.streams.places(owners, steps) if self.keyed_samples and not self.target.exact else None
        asked = torch.cat([rows, episodes.steps + owners[finals]]) if self.target.per_row else None
        mix = self.target.mix(observations, step, asked, places)
        actions = move(episodes.actions[rows[:logged]], device)
        rewards = move(episodes.rewards[rows[:logged]], device).to(self.wide)
        sample_weights = None if self.sample_weights is None else self.sample_weights[owners[:logged]]
        data = (step, self.count, size, owners, steps, observations, actions, rewards, mix, sample_weights)
        return Level(self, *data, group=self.group, streams=self.streams)

    def unfinished(self, level: Level) -> tuple[Tensor, Tensor] | None:
        """The pairs whose next state is known, and those truncated without one; None if no process has the latter."""
        if not self.loses_states(level.step):
            return None
        last, episodes = self.lengths[level.episodes] == level.step + 1, level.episodes
        known = ~last | self.truncated_with_state[episodes]
        return known.nonzero()[:, 0], (~known & ~self.episodes.terminated[episodes]).nonzero()[:, 0]

    def with_range(self, reward_range: tuple[float, float]) -> "Levels":
        """The same levels, for other rewards. The policy is not asked again about those that were kept."""
        run = replace(self, reward_range=reward_range, _kept={})
        run._kept.update({step: replace(level, run=run) for step, level in self._kept.items()})
        return run

    def subset(self, most: int, horizon: int | None = None) -> "Levels":
        """The same levels, for about `most` of the episodes, and up to a shorter `horizon` if one is given."""
        horizon = min(self.horizon, horizon or self.horizon)
        if most >= self.count and horizon == self.horizon:
            return self
        return replace(self, share=min(1.0, most / self.count), horizon=horizon, _kept={})

    def keys(self, owners: Tensor, steps: Tensor | int = 0, salt: int = 0) -> Tensor:
        return self.streams.keys(owners, steps, salt)

    def generator(self, purpose: str) -> torch.Generator:
        return self.streams.generator(purpose)

    @property
    def seed(self) -> int:
        return self.streams.seed

    @property
    def action_space(self) -> Space:
        return self.target.action_space

    @cached_property
    def value_range(self) -> tuple[float, float]:
        """Bounds on any return. They include 0, which an ended episode earns; their distance is the paper's Vmax."""
        return self.values_from(0)

    def values_from(self, step: int) -> tuple[float, float]:
        """Bounds on any return from `step` on."""
        left = self.horizon - step
        steps = left if self.discount == 1 else (1 - self.discount**left) / (1 - self.discount)
        return min(self.reward_range[0], 0.0) * steps, max(self.reward_range[1], 0.0) * steps

    @cached_property
    def count(self) -> int:
        """n, over all processes."""
        return self.group.count(int((self.lengths >= 0).sum()))

    @cached_property
    def sample_weights(self) -> Tensor | None:
        """[episodes], how many episodes each stands for, scaled to a mean of 1 over all processes."""
        if self.episodes.weights is None:
            return None
        weights = self.episodes.weights.to(self.wide) * (self.lengths >= 0)
        weights = weights / self.group.gather(weights.max()).max()  # so that their sum cannot overflow
        return (weights * (self.count / self.total(weights.sum()))).to(self.device)

    @cached_property
    def effective_count(self) -> float:
        """The number of equally weighted episodes whose mean is as noisy as that of these: Kish's (Σs)² / Σs²."""
        weights = self.sample_weights
        return self.count if weights is None else self.count**2 / float(self.total(weights.square().sum()))

    def cluster_totals(self, values: Tensor) -> Tensor:
        """[episodes, ...] -> [clusters, ...]: each cluster's sum, wherever its episodes lie, in every process."""
        if "clusters" not in self.shared:
            assert self.episodes.clusters is not None
            codes = self.group.union(self.episodes.clusters)
            self.shared["clusters"] = len(codes), torch.searchsorted(codes, self.episodes.clusters.contiguous())
        count, numbers = self.shared["clusters"]
        return self.total(values.new_zeros(count, *values.shape[1:]).index_add(0, numbers.to(values.device), values))

    def start_weights(self) -> Tensor:
        """w_0, [episodes, 1], of mean 1. The others stand in for the episodes that are `unstarted`."""
        starts = self.zeros(len(self.episodes), 1)
        starts = starts + (1 if self.sample_weights is None else self.sample_weights[:, None])
        if not self.unstarted:
            return starts
        return starts * ~self._stateless.to(self.device)[:, None] / (1 - self.unstarted)

    @cached_property
    def unstarted(self) -> float:
        """The share of the episodes that were lost before their first step, in a state where the target cannot act."""
        weights = self._stateless if self.sample_weights is None else self.sample_weights.cpu() * self._stateless
        return float(self.total(weights.sum(dtype=self.wide))) / self.count

    @cached_property
    def _stateless(self) -> Tensor:
        return (self.lengths == 0) & ~self.episodes.terminated & ~self.truncated_with_state

    @cached_property
    def truncated_with_state(self) -> Tensor:
        """[episodes], whether an episode was truncated in a state that the logs show and the target can act in."""
        return ~self.episodes.terminated & self.target.final_states

    def loses_states(self, step: int) -> bool:
        """Whether an episode was truncated after this step, before the horizon and in an unknown state."""
        return step + 1 < self.horizon and self._lost[step] > 0

    @cached_property
    def lengths(self) -> Tensor:
        """[episodes], with -1 for the episodes that take no part."""
        lengths = self.episodes.lengths
        return lengths.where(self.keys(torch.arange(len(lengths), device="cpu")) < self.share, -1)

    @cached_property
    def _sizes(self) -> list[int]:
        sizes = self._endings(self.lengths > 0).flip(0).cumsum(0).flip(0)[: self.horizon]
        return sizes[sizes > 0].tolist()

    @cached_property
    def _lost(self) -> list[int]:
        return self._endings((self.lengths > 0) & ~self.episodes.terminated & ~self.truncated_with_state).tolist()

    def _endings(self, chosen: Tensor) -> Tensor:
        """How many chosen episodes end at each step; the entry after the horizon holds all the later ones."""
        steps = (self.lengths[chosen] - 1).clamp(max=self.horizon)
        return self.total(steps.bincount(minlength=self.horizon + 1))
