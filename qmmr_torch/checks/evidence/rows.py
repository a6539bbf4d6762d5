"""Bounded samples of the logged steps, as columns of numbers, for the checks that fit something of their own.

A sample is the same however the episodes are sharded. Each process holds its own part, and only sums travel.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.data.episodes import move
from qmmr_torch.data.spaces import leaves
from qmmr_torch.encoding.columns import action_columns, state_columns
from qmmr_torch.levels.levels import Levels
from qmmr_torch.policies.target import ActionMix, Target

_ENTRIES, _LEAST_ROWS = 2**22, 1024  # large observations and many actions get fewer rows
_MOST_COLUMNS = 512
_FARTHEST = 6.0  # standard deviations; an outlier counts as this far out

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Rows:
    """Logged steps in the order of the logs. Index tensors lie on the CPU, and columns on the run's device."""

    run: Levels
    owners: Tensor  # [B], each row's episode
    steps: Tensor  # [B]
    share: float  # a logged step's chance of being in the sample

    @staticmethod
    def scattered(run: Levels, most: int, pooled: bool) -> "Rows":
        """At most `most` steps, spread evenly. Steps past the horizon count only if they are `pooled`."""
        lengths = _lengths(run, pooled)
        sizes = run.group.gather(lengths.sum())
        total, ends = int(sizes.sum()), lengths.cumsum(0)
        count = min(total, most)
        jitter = torch.rand(count, generator=run.generator("rows"), dtype=torch.float64, device="cpu")
        places = ((torch.arange(count, device="cpu") + jitter) * (total / count)).long().unique()
        places -= sizes[: run.group.rank].sum()
        places = places[(places >= 0) & (places < ends[-1])]
        owners = torch.searchsorted(ends, places, right=True)
        return Rows(run, owners, places - (ends - lengths)[owners], count / total)

    @staticmethod
    def whole_episodes(run: Levels, most: int, pooled: bool) -> "Rows":
        """About `most` steps, with all the others of their episodes."""
        lengths = _lengths(run, pooled)
        share, episodes = min(1.0, most / run.group.count(int(lengths.sum()))), torch.arange(len(lengths), device="cpu")
        lengths = lengths * (_stirred(run.keys(episodes)) < share)
        owners = episodes.repeat_interleave(lengths)
        steps = torch.arange(len(owners), device="cpu") - (lengths.cumsum(0) - lengths)[owners]
        return Rows(run, owners, steps, share)

    def select(self, chosen: Tensor | slice) -> "Rows":
        return Rows(self.run, self.owners[chosen], self.steps[chosen], self.share)

    @cached_property
    def count(self) -> int:
        """Over all processes."""
        return self.run.group.count(len(self.owners))

    @cached_property
    def rows(self) -> Tensor:
        return self.run.episodes.offsets[self.owners] + self.steps

    @property
    def keys(self) -> Tensor:
        """[B] in [0, 1), unrelated to `held_out`."""
        return _stirred(_stirred(self.run.keys(self.owners, self.steps)))

    @cached_property
    def held_out(self) -> Tensor:
        """[B] bool: the rows of half the episodes."""
        return self.run.keys(self.owners) < 0.5

    @cached_property
    def raw_states(self) -> Tensor:
        run = self.run
        columns = state_columns(run.episodes.observations_at(self.rows, run.device), run, None)
        return torch.cat([columns.real, columns.coded.to(run.wide)], 1)

    @cached_property
    def states(self) -> Tensor:
        """[B, D] float32, standardized."""
        return self.states_of(self)

    def states_of(self, other: "Rows") -> Tensor:
        """Another sample's states, on the scales of this one's."""
        return narrowed(self.run, _scaled(other.raw_states, *self._state_scales), _MOST_COLUMNS)

    @cached_property
    def logged_actions(self) -> Tensor:
        return move(self.run.episodes.actions[self.rows], self.run.device)

    @cached_property
    def actions(self) -> Tensor:
        """[B, E] float32: one-hot codes, or real actions."""
        return action_columns(self.logged_actions, self.run.action_space, self.run.wide).float()

    @property
    def rewards(self) -> Tensor:
        """[B, 1]."""
        return move(self.run.episodes.rewards[self.rows], self.run.device).to(self.run.wide)[:, None]

    @property
    def clock(self) -> Tensor:
        """[B, 2], the step on two scales, so that both late and early steps can be told apart."""
        steps = self.steps.to(self.run.device, self.run.wide)
        return torch.stack([steps, steps.log1p()], 1)

    def mix(self, target: Target) -> ActionMix:
        """What a target does in these states."""
        rows = self.rows

        def at(chosen: Tensor, step: int) -> ActionMix:
            observations = self.run.episodes.observations_at(chosen, self.run.device)
            return target.mix(observations, step, chosen if target.per_row else None)

        if not target.step_dependent or not len(rows):
            return at(rows, 0)
        (steps, sizes), order = self.steps.unique(return_counts=True), self.steps.argsort(stable=True)
        mixes, back = list(map(at, rows[order].split(sizes.tolist()), steps.tolist())), order.argsort()
        actions = mixes[0].actions if target.exact else torch.cat([mix.actions for mix in mixes])[back]
        return ActionMix(actions, torch.cat([mix.probabilities for mix in mixes])[back], target.exact)

    def mean_actions(self, target: Target) -> Tensor:
        """[B, E], the mean of `actions` under a target."""
        mix = self.mix(target)
        columns = action_columns(mix.actions, self.run.action_space, self.run.wide).float()
        probabilities = mix.probabilities.float()
        return probabilities @ columns[0] if mix.exact else (probabilities[..., None] * columns).sum(1)

    def discounted_weights(self, weights: Tensor, pooled: bool) -> tuple[Tensor, Tensor]:
        """From one policy's [steps, episodes]: each row's weight [B], and the target's weight on its state."""
        run, steps = self.run, self.steps.to(self.run.device)
        own, before = weights[self.steps, self.owners], weights[(self.steps - 1).clamp(min=0), self.owners]
        if pooled:  # these hold the discount already
            before = run.discount * before
        else:
            own, before = (each * run.discount ** steps.to(run.wide) for each in (own, before))
        return own, torch.where(steps == 0, run.start_weights()[self.owners, 0], before)

    def mean(self, values: Tensor) -> Tensor:
        """Over the first axis and all processes."""
        return self.run.total(values.sum(0, dtype=self.run.wide)) / max(self.count, 1)

    def gathered(self, values: Tensor) -> Tensor:
        """This process's part of some columns -> all of them, in the order of the logs."""
        group = self.run.group
        if group.size == 1:
            return values
        sizes = group.gather(torch.tensor(len(values), device="cpu")).tolist()
        whole = values.new_zeros(sum(sizes), *values.shape[1:])
        whole.split(sizes)[group.rank].copy_(values)
        return group.total(whole)

    def centered_by_step(self, columns: Tensor) -> Tensor:
        """[B, C], less each step's mean."""
        run, steps, counted = self.run, self.steps.to(columns.device), pad(columns, (1, 0), value=1.0)
        sums = run.total(counted.new_zeros(len(run), counted.shape[1]).index_add(0, steps, counted))
        return columns - (sums[:, 1:] / sums[:, :1].clamp(min=1))[steps]

    def standardized(self, values: Tensor) -> Tensor:
        """[B, C] -> float32 columns of mean 0 and variance 1, or all 0 for a constant one."""
        return _scaled(values, *self._scales(values))

    def by_episode(self, values: Tensor) -> Tensor:
        """[B] -> [episodes], each episode's sum."""
        run = self.run
        return run.zeros(len(run.episodes)).index_add(0, self.owners.to(run.device), values.to(run.wide))

    def by_step(self, values: Tensor) -> Tensor:
        """[B] -> [levels] on the CPU, each step's sum over all processes."""
        run, steps = self.run, self.steps.clamp(max=len(self.run) - 1)
        return run.total(run.zeros(len(run)).index_add(0, steps.to(run.device), values.to(run.wide))).cpu()

    @cached_property
    def _state_scales(self) -> tuple[Tensor, Tensor]:
        return self._scales(self.raw_states)

    def _scales(self, values: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.mean(values.nan_to_num(0.0, 0.0, 0.0))
        deviation = self.mean((values - mean).nan_to_num(0.0, 0.0, 0.0).square()).sqrt()
        return mean, torch.where(deviation > 1e-7 * mean.abs(), 1 / deviation, 0.0)


def once(run: Levels, name: Hashable, compute: Callable[[], _Value]) -> _Value:
    """Work on the logs alone, kept for all policies. One that adds actions to the logged ones has other columns."""
    if (key := (name, run.action_space)) not in run.shared:
        run.shared[key] = compute()
    return run.shared[key]


def kept(run: Levels, name: Hashable) -> Any:
    """What `once` has computed under this name, or None."""
    return run.shared.get((name, run.action_space))


def affordable(run: Levels, most: int) -> int:
    """`most` rows, or fewer if each is large."""
    size = sum(space.size for space in leaves(run.episodes.observation_space))
    size += (run.action_space.choices or 0) if run.target.exact else 0
    return min(most, max(_LEAST_ROWS, _ENTRIES // max(size, 1)))


def narrowed(run: Levels, columns: Tensor, most: int) -> Tensor:
    """The columns, or a fixed random projection of them if there are more than `most`."""
    width = columns.shape[1]
    if width <= most:
        return columns
    projection = torch.randn(width, most, generator=run.generator("projection"), dtype=torch.float32, device="cpu")
    return columns @ (projection / width**0.5).to(columns)


def _lengths(run: Levels, pooled: bool) -> Tensor:
    return run.episodes.lengths if pooled else run.episodes.lengths.clamp(max=run.horizon)


def _stirred(keys: Tensor) -> Tensor:
    return keys * 1009 % 1


def _scaled(values: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    return ((values - mean) * scale).nan_to_num(0.0).clamp(-_FARTHEST, _FARTHEST).float()
