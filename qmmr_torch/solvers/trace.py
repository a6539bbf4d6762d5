"""What the levels of one sweep leave behind."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.protocol import Solution


@dataclass(frozen=True)
class Solved:
    """One level's weights [k, 1], those [m, 1] that they were matched to, and those [k, 1] that go on."""

    weights: Tensor
    previous: Tensor
    carried: Tensor


@dataclass(frozen=True)
class Trace:
    """Each curve is [horizon]. `count` is the n that they divide by.

    `weights` is [logged steps, episodes]. Where levels are pooled, it holds each step's discounted sum over them.
    """

    count: int
    discounts: Tensor
    weights: Tensor
    matching_loss: Tensor
    matching_noise: Tensor
    second_moment: Tensor
    mass: Tensor
    leverage: Tensor
    rewards: Tensor
    pressed: Tensor
    levels: list[Solved] = field(default_factory=list)

    @staticmethod
    def empty(run: Levels) -> "Trace":
        discounts = run.discount ** torch.arange(run.horizon, dtype=run.wide, device=run.device)
        rows = max(run.horizon, int(run.group.gather(run.episodes.lengths.max()).max()) * run.pooled)
        return Trace(run.count, discounts, run.zeros(rows, len(run.episodes)), *run.zeros(7, run.horizon))

    def record(self, level: Level, functions: Functions, solution: Solution, solved: Solved) -> None:
        step, weights = level.step, solution.weights[:, 0]
        self.levels.append(solved)
        add_to_table(self.weights, level, weights * self.discounts[step] if level.run.pooled else weights)
        self.matching_loss[step], self.second_moment[step] = solution.losses[-1, 0], solution.second_moments[-1, 0]
        self.mass[step], self.rewards[step] = level.mean(torch.stack([weights, weights * level.rewards], 1))
        largest = torch.cat([weights.abs(), self.leverage[step, None]]).max()
        self.leverage[step], self.pressed[step] = level.group.gather(largest).max(), solution.pressed[0]
        self.matching_noise[step] = _noise(level, functions, solution.weights)

    @property
    def estimate(self) -> Tensor:
        """From the levels recorded so far."""
        return self.discounts @ self.rewards

    def effective_sample_size(self, steps: int | slice = slice(None)) -> Tensor:
        """(Σw)² / Σw²."""
        return (self.count * (self.mass[steps] / self.second_moment[steps]).square()).nan_to_num(0.0)


def add_to_table(table: Tensor, level: Level, values: Tensor) -> None:
    """Add [k] values at their pairs' places in a table [logged steps, episodes]."""
    if level.run.pooled:
        table[level.steps[: len(values)], level.episodes] += values.to(table.dtype)
    else:
        table[level.step, level.episodes] = values.to(table.dtype)


def _noise(level: Level, functions: Functions, weights: Tensor) -> Tensor:
    """The loss between two random halves of the weighted pairs, scaled to what chance gives all of them."""
    if not functions.radius:
        return level.zeros()
    keys = level.streams.keys(level.episodes, level.steps[: len(weights)])[:, None]
    signs = (keys * keys.new_tensor([1009.0, 2003.0, 4001.0, 8009.0])).square().sin().sign().to(level.device)
    signed, features = weights * signs, functions.features
    gaps = features.logged(signed) - features.mean[:, None] * level.mean(signed)
    return functions.loss(gaps, gaps.new_zeros(gaps.shape[1])).square().mean().sqrt()
