"""Logged steps as flat vectors: the bounded sample of them that the critics learn from."""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch.data.spaces import leaves, map_leaves
from qmmr_torch.encoding.encoder import ActionEncoder, StateEncoder, flatten, sortable
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.networks.folds import parts_of

_BLOCK_STEPS = 2**20


@dataclass(frozen=True)
class Pairs:
    """B flat states on the run's device, each with an action as logged but in float64.

    Attributes:
        steps: [B].
        parts: [B] on the CPU. Only networks that left out this part of the logs may judge the pair.
    """

    states: Tensor
    actions: Tensor
    steps: Tensor
    parts: Tensor

    def __len__(self) -> int:
        return len(self.parts)

    def select(self, rows: Tensor | slice) -> "Pairs":
        """`rows` lie on the CPU."""
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    @staticmethod
    def of(level: Level) -> "Pairs":
        states = flatten(level.observations)[: len(level.actions)]
        steps = torch.full((len(states),), level.step, device=level.device)
        return Pairs(states, level.actions.double(), steps, parts_of(level.run, level.episodes))


@dataclass(frozen=True)
class Transitions(Pairs):
    """Logged pairs with what followed them."""

    rewards: Tensor
    successors: Tensor  # meaningful only where `continues`
    continues: Tensor  # the episode went on, in a state that the logs show
    terminated: Tensor
    weights: Tensor  # how many logged steps each stands for, times its sample weight


class Sample:
    """A bounded sample of all processes' steps before `rows`, the same in each. It has enough first steps, or else
    `whole` episodes.

    `owners` and `steps` are the places of this process's part of it, on the CPU.
    """

    def __init__(self, run: Levels, rows: int, features: Tensor | None, most: int, whole: bool = False) -> None:
        self.run, self._features, lengths = run, features, run.episodes.lengths.clamp(max=rows)
        self.count = run.group.count(int(lengths.sum()))
        self.entries = sum(space.size for space in leaves(run.episodes.observation_space))
        share, found = most / max(self.count, 1), []
        for block in torch.arange(len(lengths), device="cpu").split(max(1, _BLOCK_STEPS // rows)):
            owners = block.repeat_interleave(lengths[block])
            steps = (
                torch.arange(len(owners), device="cpu") - (lengths[block].cumsum(0) - lengths[block])[owners - block[0]]
            )
            chances = torch.full_like(steps, share, dtype=torch.float64)
            chances = (chances if whole else chances.where(steps > 0, max(share, most / 50 / run.count))).clamp(max=1)
            chosen = run.keys(owners, 0 if whole else steps, salt=2) * 1009 % 1 < chances
            found.append((owners[chosen], steps[chosen], 1 / chances[chosen]))
        self.owners, self.steps, self._stands_for = map(torch.cat, zip(*found, strict=True))
        self._sizes = run.group.gather(torch.tensor(len(self.owners), device="cpu")).tolist()

    @property
    def rows(self) -> Tensor:
        return self.run.episodes.offsets[self.owners] + self.steps

    def gathered(self, column: Tensor) -> Tensor:
        """This process's part of a column -> all of it."""
        if self.run.group.size == 1:
            return column
        whole = column.new_zeros(
            sum(self._sizes), *column.shape[1:], dtype=torch.uint8 if column.dtype == torch.bool else None
        )
        whole.split(self._sizes)[self.run.group.rank].copy_(column)
        return self.run.total(whole).to(column.dtype)

    @cached_property
    def weights(self) -> Tensor:
        """[N] on the CPU."""
        own = self.run.sample_weights
        return self.gathered(self._stands_for if own is None else self._stands_for * own.cpu()[self.owners])

    @cached_property
    def data(self) -> Transitions:
        run, logs, owners, rows = self.run, self.run.episodes, self.owners, self.rows
        last = self.steps + 1 == logs.lengths[owners]
        successors = flatten(logs.observations_at((rows + 1).where(~last, rows), "cpu"))
        terminated, shown = last & logs.terminated[owners], last & logs.has_final_state[owners]
        if logs.final_observations is not None:
            successors[shown] = flatten(map_leaves(lambda leaf: leaf[owners[shown]], logs.final_observations))
        columns = {
            "states": flatten(logs.observations_at(rows, "cpu")),
            "actions": logs.actions[rows].double(),
            "steps": self.steps,
            "rewards": logs.rewards[rows].double(),
            "successors": successors,
            "continues": ~last | (shown & ~terminated),
            "terminated": terminated,
        }
        found = {name: self.gathered(column).to(run.device) for name, column in columns.items()}
        return Transitions(parts=self.gathered(parts_of(run, owners)), weights=self.weights.to(run.device), **found)

    @cached_property
    def states(self) -> StateEncoder:
        data, logs, goes_on = self.data, self.run.episodes, self.data.continues
        firsts = (data.steps == 0)[:, None].expand_as(data.states)
        changed = sortable(data.states[goes_on]) != sortable(data.successors[goes_on])
        states, fresh = torch.cat([data.states, data.successors[goes_on]]), torch.cat([firsts, changed])
        like = logs.observations_at(torch.zeros(1, dtype=torch.int64, device="cpu"), "cpu")
        return StateEncoder(states, fresh, logs.observation_space, like)

    @cached_property
    def actions(self) -> ActionEncoder:
        return ActionEncoder(self.data.actions, self.run.action_space, self._features)
