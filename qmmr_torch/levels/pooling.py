"""`stationary=True`: a level may weight the logged steps of other levels too."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from qmmr_torch.errors import InputError, advice
from qmmr_torch.levels.levels import Level, Levels

_LEAST_PAIRS = 1024
_MOST_EMPTY, _SPARSEST = 2**28, 100  # a larger table of weights must have a logged step for one place in so many


@dataclass(frozen=True)
class _Pool:
    """For each state of the logs, the final ones included; on the CPU."""

    owners: Tensor
    steps: Tensor
    final: Tensor
    used: Tensor  # whether it has a pair that a level may weight
    goes_on: Tensor  # whether that pair led to a state that the logs show
    size: int  # the number of used pairs, over all processes


@dataclass(frozen=True, eq=False)
class PooledLevels(Levels):
    """Each level has its own steps and a share of the others, which moves on from level to level.

    The share is as large as keeps all levels' pairs under `work`. Sums are still divided by the number of episodes.
    """

    work: int = 2**25
    pooled: ClassVar[bool] = True

    def __len__(self) -> int:
        return self.horizon

    def __getitem__(self, step: int) -> Level:
        if step in self._kept:
            return self._kept[step]
        if step and self.repeats:
            return replace(self[0], step=step)
        pool, pairs = self._pool, self._window(step)
        reached = (
            (self._window(step - 1) & pool.goes_on).roll(1)
            if step
            else (pool.steps == 0) & (pool.used | ~pool.final | self.truncated_with_state[pool.owners])
        )
        reached = (
            (reached | (pool.goes_on & pool.used).roll(1) if self.repeats else reached)
            & ~pairs
            & (self.lengths >= 0)[pool.owners]
        )
        order = torch.cat([each.nonzero()[:, 0] for each in (pairs, reached & ~pool.final, reached & pool.final)])
        count = int(pairs.sum())
        level = self.assemble(step, pool.owners[order], pool.steps[order], count, self.group.count(count))
        return self._kept.setdefault(0, level) if self.repeats else self._keep(level)

    @property
    def repeats(self) -> bool:  # type: ignore[override]
        return self._share == 1 and not self.target.step_dependent

    def slots(self, owners: Tensor, steps: Tensor) -> Tensor:
        return self.episodes.offsets[owners] + owners + steps

    @property
    def slot_count(self) -> int:
        return self.episodes.steps + len(self.episodes)

    def sizes(self) -> list[int]:
        return [int(self._share * self._pool.size)] * self.horizon

    def by_step(self) -> Levels:
        return Levels(**{each.name: getattr(self, each.name) for each in fields(Levels) if each.name != "_kept"})

    def loses_states(self, step: int) -> bool:
        return False

    @cached_property
    def _share(self) -> float:
        return min(1.0, max(self.work / self.horizon, _LEAST_PAIRS) / self._pool.size)

    @cached_property
    def _keys(self) -> Tensor:
        return self.keys(self._pool.owners, self._pool.steps, salt=5) * 1009 % 1

    def _window(self, step: int) -> Tensor:
        return self._pool.used & (((self._keys + step * self._share) % 1 < self._share) | (self._pool.steps == step))

    def _longest(self) -> int:
        """The weights' table has a row for each step of the longest episode, whatever the horizon."""
        episodes, group = self.episodes, self.group
        longest, steps = int(group.gather(episodes.lengths.max()).max()), group.count(episodes.steps)
        if (cells := longest * group.count(len(episodes))) > max(_MOST_EMPTY, _SPARSEST * steps):
            place = int(episodes.lengths.argmax())
            name = episodes.episode_name(place) if episodes.lengths[place] == longest else "another process's episode"
            raise InputError(
                f"A weight for each episode at each step would make {cells:,} weights for only {steps:,} logged steps, "
                f"because {name} has {longest:,} steps. Leave it out, or use {advice(stationary=False, horizon=...)}."
            )
        return longest

    @cached_property
    def _pool(self) -> _Pool:
        episodes = self.episodes
        owners = torch.arange(len(episodes), device="cpu").repeat_interleave(episodes.lengths + 1)
        steps = torch.arange(len(owners), device="cpu") - episodes.offsets[owners] - owners
        logged, last = steps < self.lengths[owners], steps + 1 == self.lengths[owners]
        goes_on, ended = logged & (~last | self.truncated_with_state[owners]), last & episodes.terminated[owners]
        # A step with an unknown next state cannot be used. Dropping only those would make endings look too common, so
        # the same share of that step's endings is dropped too.
        longest, sizes = self._longest(), self.start_weights()[:, 0].cpu()[owners]
        losses, survivals = (
            self.total(sizes.new_zeros(longest + 1).index_add(0, steps, sizes * each))
            for each in (logged & ~goes_on & ~ended, goes_on)
        )
        used = goes_on | (ended & (self.keys(owners, steps) >= (losses / (losses + survivals)).nan_to_num(0.0)[steps]))
        if not (size := self.group.count(int(used.sum()))):
            raise InputError(
                f"{advice(stationary=True)} needs steps whose next state is known, and these logs have none."
            )
        return _Pool(owners, steps, steps == episodes.lengths[owners], used, goes_on, size)
