"""The default solver."""

import os
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.discriminators.ridge import Ridge, ridge
from qmmr_torch.errors import InputError
from qmmr_torch.levels import Level
from qmmr_torch.settings import check_count, check_number
from qmmr_torch.solvers.protocol import Problem, Solution, Solver


@dataclass(frozen=True)
class ProjectedGradient(Solver):
    """Preconditioned gradient descent on the weights, over {mean(w) = the target's mass, ‖w‖_n ≤ `budget`}.

    At each of `steps`, the last layer responds with the f that has the largest gap for its size ‖f‖_n² + penalty·‖θ‖².
    Halfway, the hidden units are trained. A smaller `penalty` matches more closely, with larger weights; "auto" chooses
    it, and the discriminator's scales, from the data. With a number, a level depends on nothing after its own pairs.
    """

    penalty: float | str = "auto"
    budget: float = 20.0
    steps: int = 4

    def __post_init__(self) -> None:
        if isinstance(self.penalty, str) and not self.automatic:
            raise InputError(f"penalty must be 'auto' or a positive number, not {self.penalty!r}.")
        if not self.automatic:
            check_number("penalty", self.penalty, 0, float("inf"), open_low=True)
        check_number("budget", self.budget, 1, float("inf"))
        check_count("steps", self.steps)

    @property
    def automatic(self) -> bool:  # type: ignore[override]
        return self.penalty == "auto"

    def with_penalty(self, penalty: float) -> "ProjectedGradient":
        return replace(self, penalty=penalty)

    def linear_form(self, functions: Functions) -> tuple[Ridge, int, float | None]:
        return ridge(functions.features, float(self.penalty)), self.steps, self.budget

    def solve(self, problem: Problem, functions: Functions) -> Solution:
        level, mass = problem.level, problem.mass
        start = functions.carry * problem.previous[: len(level.actions)]
        if os.environ.get("POS"):
            start = start.clamp(min=0)
        weights = torch.nn.Parameter(self._project(start, level, mass))
        curves, no_mass = [], torch.zeros_like(mass)
        for step in range(self.steps):
            if step == self.steps // 2:
                functions = problem.train(functions, weights.data)
            if step in (0, self.steps // 2):
                preconditioner, target = (
                    ridge(functions.features, float(self.penalty)),
                    problem.moments(functions.features),
                )
                gap = functions.features.logged(weights.data) - target
            if os.environ.get("POS") == "2" and 0 < step < self.steps - 1:
                weights.data = self._project(weights.data.clamp(min=0), level, mass)
                gap = functions.features.logged(weights.data) - target
            # The game's payoff is linear in the weights, so their gradient is the best response at the logged pairs.
            weights.grad = preconditioner.vector(gap, no_mass)
            weights.data = self._project(weights.data - weights.grad, level, mass)
            gap = functions.features.logged(weights.data) - target
            curves.append((functions.loss(gap, level.mean(weights.data) - mass), level.norm(weights.data)))
        return Solution.of(weights.detach(), curves, self.budget)

    def _project(self, weights: Tensor, level: Level, mass: Tensor) -> Tensor:
        """Matching the mass exactly matters most: an error in it compounds over the levels."""
        share = level.size / level.count
        departure = weights - level.mean(weights) / share
        even = (mass / share).clamp(-self.budget / share**0.5, self.budget / share**0.5)
        room = (self.budget**2 - share * even.square()).clamp(min=0).sqrt()
        return even + departure * (room / level.norm(departure)).nan_to_num(1.0).clamp(max=1)
