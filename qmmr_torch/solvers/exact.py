"""The weights in closed form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Dense
from qmmr_torch.discriminators.protocol import Discriminator, Functions
from qmmr_torch.discriminators.ridge import Ridge, gram, ridge
from qmmr_torch.errors import Call, InputError, advice
from qmmr_torch.levels.settings import check_number
from qmmr_torch.solvers.protocol import Problem, Solution, Solver


@dataclass(frozen=True)
class Exact(Solver):
    """The weights of least second moment among those that minimize the features' gap: Φ(ΦᵀΦ / n)⁺ · target.

    A `penalty` λ gives the ridge form Φ(ΦᵀΦ / n + λI)⁻¹ · target. A `budget` C minimizes over ‖w‖_n ≤ C, which raises λ
    as far as needed. For `Finite`, the least squared gap minimizes the matching loss only where that loss can be zero.
    For `Neural`, whose class holds the constant, the target's mass is matched first and is not penalized.
    """

    penalty: float = 0.0
    budget: float | None = None

    def __post_init__(self) -> None:
        check_number("penalty", self.penalty, 0, float("inf"))
        if self.budget is not None:
            check_number("budget", self.budget, 0, float("inf"), open_low=True)

    def check(self, discriminator: Discriminator) -> None:
        if discriminator.trains:
            raise InputError(
                "Exact cannot be paired with Neural's trained units: their best response has no closed form. "
                f"Use {advice(solver=Call('ProjectedGradient'))}, or "
                f"{advice(discriminator=Call('Neural', trained_units=0), solver=Call('Exact', penalty=...))}."
            )
        if self.budget is not None and not discriminator.ball:
            raise InputError(
                "Exact's budget has a closed form only for a Euclidean ball of functions, such as Linear or Kernel. "
                f"For Tabular or Finite, use {advice(solver=Call('ProjectedGradient'))}, "
                f"{advice(solver=Call('NoRegretWeights'))} or {advice(solver=Call('Exact', penalty=...))}."
            )

    def solve(self, problem: Problem, functions: Functions) -> Solution:
        level, features, mass = problem.level, functions.features, problem.mass
        target, system = problem.moments(features), self._system(functions)
        weights = system.vector(target, mass)
        if self.budget is not None and not bool((within := level.ratio_norm(weights) <= self.budget).all()):
            weights = weights.where(within, self._on_sphere(system, target, mass))
        loss = functions.loss(features.logged(weights) - target, level.mean(weights) - mass)
        return Solution.of(weights, [(loss, level.norm(weights))], self.budget, level.ratio_norm(weights))

    def _system(self, functions: Functions) -> Ridge:
        return ridge(functions.features, float(self.penalty), centered=functions.constant > 0)

    def _on_sphere(self, system: Ridge, target: Tensor, mass: Tensor) -> Tensor:
        """The ridge weights whose norm is the budget. The norm falls as λ rises, so log λ is bisected."""
        features = system.features
        assert isinstance(features, Dense) and self.budget is not None
        largest = self.budget / features.share**0.5
        even = (mass * system.centered / features.share).clamp(-largest, largest)
        values, vectors = torch.linalg.eigh(gram(features, system.centered))
        values = values[:, None].where(values[:, None] > 100 * torch.finfo(features.dtype).eps * values[-1], 0.0)
        parts = vectors.T @ (target - system.mean * mass) * (values > 0)
        low = torch.zeros_like(mass) + values[-1].log() - 60
        high = low + 120
        for _ in range(60):
            middle = (low + high) / 2
            squares = (values * (parts / (values + middle.exp())).square()).sum(0) + features.share * even.square()
            low, high = middle.where(squares > self.budget**2, low), high.where(squares > self.budget**2, middle)
        coefficients = vectors @ (parts / (values + high.exp()))
        return features.emphasized(features.at_logged(coefficients) - (system.mean * coefficients).sum(0) + even)
