"""What the levels of one run leave behind."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.protocol import Solution


@dataclass(frozen=True)
class Trace:
    """`weights` is [rows, episodes, P], and each curve is [horizon, P]. `count` is the n that the curves divide by."""

    count: int
    discounts: Tensor  # [horizon, 1]
    weights: Tensor
    matching_loss: Tensor
    second_moment: Tensor
    mass: Tensor
    leverage: Tensor
    rewards: Tensor
    pressed: Tensor

    @staticmethod
    def empty(run: Levels, count: int, rows: int) -> "Trace":
        policies = len(run.targets)
        discounts = run.discount ** (torch.ones_like(run.zeros(run.horizon, 1)).cumsum(0) - 1)
        curves = (run.zeros(run.horizon, policies) for _ in range(6))
        return Trace(count, discounts, run.zeros(rows, len(run.episodes), policies), *curves)

    def record(self, level: Level, solution: Solution) -> None:
        step, weights = level.step, solution.weights
        self.weights[step, level.episodes] = weights
        self.matching_loss[step], self.second_moment[step] = solution.losses[-1], solution.second_moments[-1]
        self.mass[step], self.rewards[step] = level.mean(weights), level.mean(weights * level.rewards[:, None])
        largest = torch.cat([weights.abs(), self.leverage[step, None]]).amax(0)
        self.leverage[step], self.pressed[step] = level.group.gather(largest).amax(0), solution.pressed

    @property
    def estimate(self) -> Tensor:
        """[P], from the levels recorded so far."""
        return (self.discounts * self.rewards).sum(0)

    def effective_sample_size(self, steps: int | slice = slice(None)) -> Tensor:
        """(Σw)² / Σw²."""
        return (self.count * (self.mass[steps] / self.second_moment[steps]).square()).nan_to_num(0.0)
