"""Logged steps as flat vectors, and the bounded sample of them that a model learns from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from qmmr_torch.data.spaces import Observations, leaves, map_leaves
from qmmr_torch.levels.levels import Levels
from qmmr_torch.tuned import learned as tuned

_BLOCK_STEPS = 2**15


def flatten(observations: Observations) -> Tensor:
    """[B, D] float64, every entry of every part."""
    return torch.cat([leaf.reshape(len(leaf), leaf.shape[1:].numel()).double() for leaf in leaves(observations)], 1)


def unflatten(states: Tensor, like: Observations) -> Observations:
    """Flat states as observations with the nesting, shapes and types of `like`."""
    parts = iter(states.split([leaf.shape[1:].numel() for leaf in leaves(like)], 1))
    return map_leaves(lambda leaf: next(parts).reshape(len(states), *leaf.shape[1:]).to(leaf.dtype), like)


@dataclass(frozen=True)
class Transitions:
    """N logged steps on the run's device. States are flat, and actions are as logged but in float64."""

    states: Tensor
    actions: Tensor
    rewards: Tensor
    successors: Tensor  # meaningful only where `continues`
    continues: Tensor  # the episode went on, in a state that the logs show
    terminated: Tensor
    steps: Tensor
    levels: Tensor  # the level at which each counts: its step, unless pooled steps stand in for other levels
    emphasis: Tensor  # its share in the pooled weights before any matching
    weights: Tensor  # how many logged steps each stands for, times its sample weight as given
    held_out: Tensor  # whole episodes or clusters, on which no network is trained
    keys: Tensor  # spread evenly over [0, 1), and the same however the episodes are sharded

    def __len__(self) -> int:
        return len(self.rewards)

    def draw(self, among: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`count` steps in random order, as evenly as can be in proportion to `among` [N] times their weights."""
        cumulative = (self.weights * among).cpu().cumsum(0)
        start = torch.rand((), generator=generator, dtype=torch.float64, device="cpu").clamp(1e-6, 1 - 1e-6)
        places = (torch.randperm(count, generator=generator, device="cpu") + start) / count
        return torch.searchsorted(cumulative, places * cumulative[-1]).to(among.device)


class Steps:
    """The logged steps that a learned critic uses, and the `depth` levels that it covers."""

    def __init__(self, run: Levels, pooled: bool) -> None:
        self.run, self.pooled = run, pooled
        self.longest = int(run.group.gather(run.episodes.lengths.max()).max())
        least = tuned.LEAST_POOLED_DISCOUNT if pooled else tuned.LEAST_DISCOUNT
        reach = math.inf if run.discount == 1 else 1 + math.log(least) // math.log(max(run.discount, least / 2))
        self.depth = int(min(run.horizon, reach))
        self.discounts = run.discount ** torch.arange(self.depth, dtype=run.wide, device=run.device)
        self.rows = self.longest if pooled else min(self.depth, self.longest)  # how many of an episode's steps count
        self._lengths = run.episodes.lengths.clamp(max=self.rows)
        self.count = run.group.count(int(self._lengths.sum()))
        self.entries = sum(space.size for space in leaves(run.episodes.observation_space))

    def blocks(self) -> Iterator[tuple[Tensor, Tensor, Transitions]]:
        """All of this process's steps, some episodes at a time: their episodes and steps on the CPU, and themselves."""
        for owners, steps in self._places():
            yield owners, steps, self._read(owners, steps, torch.ones_like(steps, dtype=torch.float64))

    def sample(self) -> Transitions:
        """A bounded sample of all processes' steps, the same in each. It keeps enough first steps to start from."""
        run, parts = self.run, []
        share = min(tuned.MODEL_STEPS, tuned.MODEL_NUMBERS // self.entries) / self.count
        for owners, steps in self._places():
            chances = torch.full_like(steps, share, dtype=torch.float64)
            chances = chances.where(steps > 0, max(share, 4 * tuned.ROLLOUT_RANGE[1] / run.count)).clamp(max=1)
            chosen = run.keys(owners, steps, salt=2) < chances
            parts.append(self._read(owners[chosen], steps[chosen], 1 / chances[chosen]))
        sizes = run.group.gather(torch.tensor(sum(map(len, parts)), device="cpu")).tolist()

        def gathered(column: Tensor) -> Tensor:
            if run.group.size == 1:
                return column
            whole = run.zeros(sum(sizes), *column.shape[1:])
            whole.split(sizes)[run.group.rank].copy_(column)
            return run.total(whole).to(column.dtype)

        columns = (torch.cat([getattr(part, each.name) for part in parts]) for each in fields(Transitions))
        return Transitions(*map(gathered, columns))

    def _places(self) -> Iterator[tuple[Tensor, Tensor]]:
        episodes = torch.arange(len(self._lengths), device="cpu")
        for block in episodes.split(max(1, min(_BLOCK_STEPS, 2**21 // max(self.entries, 1)) // self.rows)):
            lengths = self._lengths[block]
            firsts = (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
            yield block.repeat_interleave(lengths), torch.arange(len(firsts), device="cpu") - firsts

    def _read(self, owners: Tensor, steps: Tensor, weights: Tensor) -> Transitions:
        run, logs = self.run, self.run.episodes
        rows, last = logs.offsets[owners] + steps, steps + 1 == logs.lengths[owners]
        successors = flatten(logs.observations_at((rows + 1).where(~last, rows), "cpu"))
        if logs.final_observations is not None:
            successors[last] = flatten(map_leaves(lambda leaf: leaf[owners[last]], logs.final_observations))
        terminated, keys, discounts = (
            last & logs.terminated[owners],
            run.keys(owners, steps, salt=4),
            self.discounts.cpu(),
        )
        if self.pooled and self.depth > self.longest:  # the steps are dealt out over all levels, by their discounts
            levels = torch.searchsorted(discounts.cumsum(0), keys * discounts.sum()).clamp(max=self.depth - 1)
            emphasis = torch.ones_like(keys)
        else:
            levels = steps % self.depth
            emphasis = discounts[levels]
        units = owners + run.streams.first_episode if logs.clusters is None else logs.clusters[owners]
        columns = (
            flatten(logs.observations_at(rows, "cpu")),
            logs.actions[rows].double(),
            logs.rewards[rows].double(),
            successors,
            ~last | (~terminated & (logs.final_observations is not None)),
            terminated,
            steps,
            levels,
            emphasis,
            weights if logs.weights is None else weights * logs.weights[owners],
            (units % 1_000_003).double() * (5**0.5 - 1) / 2 % 1 < tuned.HELD_OUT_SHARE,
            keys * 4099 % 1,
        )
        return Transitions(*(column.to(run.device) for column in columns))
