"""One level's problem, its solution, and what a solver must offer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.protocol import Discriminator, Functions
from qmmr_torch.levels.levels import Level


@dataclass(frozen=True)
class Problem:
    """Find weights [k, 1] on the logged pairs that every f takes for the target measure.

    That measure puts `on_target` [m, 1] on the states followed by the policy, plus `on_logged` [k, 1] on the logged
    pairs. In Algorithm 1 these are `previous`, the last level's weights, and zero.

    With sample weights, a solution must be each pair's sample weight times a function of the pair, or it would not
    undo a sampling that depended on outcomes. `Level.weighted` and `Ridge.vector` give such vectors.
    """

    level: Level
    previous: Tensor
    on_target: Tensor
    on_logged: Tensor | None = None

    @cached_property
    def mass(self) -> Tensor:
        """[1], the target measure's total."""
        mass = self.level.mean(self.on_target)
        return mass if self.on_logged is None else mass + self.level.mean(self.on_logged)

    def moments(self, features: Features) -> Tensor:
        """[d, 1], the features' mean under the target measure."""
        moments = features.expected(self.on_target)
        return moments if self.on_logged is None else moments + features.logged(self.on_logged)

    def train(self, functions: Functions, weights: Tensor) -> Functions:
        """Let the class's hidden units respond to `weights`."""
        return functions.trained(weights if self.on_logged is None else weights - self.on_logged, self.on_target)


@dataclass(frozen=True)
class Solution:
    """The weights [k, 1], and after each iteration the matching loss and the second moment, [iterations, 1]."""

    weights: Tensor
    losses: Tensor
    second_moments: Tensor
    pressed: Tensor  # [1], whether the budget held the weights back

    @staticmethod
    def of(
        weights: Tensor, curves: list[tuple[Tensor, Tensor]], budget: float | None, norm: Tensor | None = None
    ) -> "Solution":
        """`norm` is what the budget bounds, if that is not the last of the second moments."""
        losses, second_moments = (torch.stack(curve) for curve in zip(*curves, strict=True))
        return Solution(
            weights,
            losses,
            second_moments,
            (second_moments[-1] if norm is None else norm) >= 0.999 * (budget or torch.inf),
        )


class Solver(ABC):
    """To add one, write `solve`."""

    automatic = False  # whether `with_penalty` should be given a penalty chosen from the data

    @abstractmethod
    def solve(self, problem: Problem, functions: Functions) -> Solution:
        """Weights for one level. They may depend on nothing but the arguments."""

    def pose(self, level: Level, previous: Tensor) -> Problem:
        return Problem(level, previous, previous)

    def check(self, discriminator: Discriminator) -> None:  # noqa: B027
        """Refuse a class that this solver cannot work with."""

    def with_penalty(self, penalty: float) -> "Solver":
        return self
