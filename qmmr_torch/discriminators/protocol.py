"""What a solver needs of a function class."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Features
from qmmr_torch.levels.levels import Level


@dataclass(frozen=True)
class Functions:
    """One level's class F_h = {c + θ·φ : ‖θ‖ ≤ radius, |c| ≤ constant}. Subclasses replace the ball by another set.

    A gap [d, C] is the weighted mean of φ at the logged pairs, less its target; a mass gap [C] is that of the constant.
    """

    features: Features
    radius: float
    constant: float = 0.0

    def best_response(self, gap: Tensor) -> Tensor:
        """The θ, or its negative, that makes θ·gap largest."""
        return self.radius * gap / gap.norm(dim=0).clamp(min=torch.finfo(gap.dtype).tiny)

    def project(self, coefficients: Tensor) -> Tensor:
        """The nearest θ in a convex, symmetric set that holds the class."""
        return coefficients * (self.radius / coefficients.norm(dim=0)).nan_to_num(1.0).clamp(max=1)

    def loss(self, gap: Tensor, mass_gap: Tensor) -> Tensor:
        """The matching loss L_h, exact for this class."""
        return (self.best_response(gap) * gap).sum(0) + self.constant * mass_gap.abs()

    def trained(self, on_logged: Tensor, on_target: Tensor) -> "Functions":
        """The class with its hidden units trained to tell the two weightings, [k, 1] and [m, 1], apart."""
        return self


class Discriminator(ABC):
    """A function class for every level. To add one, write `at`."""

    trains = False  # whether `Functions.trained` does anything
    ball = True  # whether θ ranges over a Euclidean ball
    shardable = True  # whether processes with different episodes get the same features
    varies = False  # whether two levels with the same data get different classes

    @abstractmethod
    def at(self, level: Level, scales: Tensor | None = None) -> Functions:
        """The class at one level. Without `scales` it may depend on nothing after that level's pairs."""

    def scale_count(self, level: Level) -> int:
        """The number of log-scales that `at` can take from the data, in which it must be differentiable; 0 is usual."""
        return 0

    def smoothed(self, level: Level, scales: Tensor) -> Tensor:
        """The log-scales of a slightly smoother class, on the same grid."""
        return scales

    def resized(self, factor: float) -> "Discriminator":
        """A class with the same scales and `factor` times the features, if it can be had, and nothing to train."""
        return self


class ByLevel(Discriminator):
    """A list with one discriminator a level."""

    varies = True

    def __init__(self, discriminators: Sequence[Discriminator]) -> None:
        self.discriminators = list(discriminators)
        self.trains = any(each.trains for each in discriminators)
        self.ball = all(each.ball for each in discriminators)
        self.shardable = all(each.shardable for each in discriminators)

    def at(self, level: Level, scales: Tensor | None = None) -> Functions:
        return self.discriminators[level.step].at(level)


def value_span(level: Level) -> float:
    """Vmax: the default radius."""
    low, high = level.run.value_range
    return high - low
