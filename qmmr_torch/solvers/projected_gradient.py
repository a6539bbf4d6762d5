"""The default solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.discriminators.ridge import ridge
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Level
from qmmr_torch.levels.settings import check_count, check_number
from qmmr_torch.solvers.protocol import Problem, Solution, Solver

_MOST_ITERATES = 4  # that are kept until their losses are computed


@dataclass(frozen=True)
class ProjectedGradient(Solver):
    """Preconditioned gradient descent on the weights, over {mean(w) = the target's mass, ‖w‖_n ≤ `budget`}.

    At each of `steps`, the last layer responds with the f that has the largest gap for its size ‖f‖_n² + penalty·‖θ‖².
    Halfway, the hidden units are trained. A smaller `penalty` matches more closely, with larger weights; "auto" chooses
    it, and the discriminator's scales, from the data. With a number, a level depends on nothing after its own pairs.
    """

    penalty: float | str = "auto"
    budget: float = 20.0
    steps: int = 6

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

    def solve(self, problem: Problem, functions: Functions) -> Solution:
        level, mass = problem.level, problem.mass
        curves: list[tuple[Tensor, Tensor]] = []
        project = self._projection(level, mass)
        weights = torch.nn.Parameter(level.zeros(len(level.actions), len(mass)))
        if functions.constant and not functions.radius:  # a class of constants, which the projection alone matches
            even = project(weights.data)
            curves = [(functions.constant * (level.mean(even) - mass).abs(), level.norm(even))]
            return Solution.of(even, curves, self.budget, level.ratio_norm(even))
        iterates: list[Tensor] = []
        for step in range(self.steps):
            if step == self.steps // 2:
                functions = problem.train(functions, weights.data)
            features = functions.features
            if step in (0, self.steps // 2):
                preconditioner, target = ridge(features, float(self.penalty)), problem.moments(features)
            if features.focused and 0 < step < self.steps - 1:
                # A class that only approximates Q overshoots beside its cliffs, and negative weights collect that.
                weights.data = weights.data.clamp(min=0)
            # The payoff is linear in the weights, so their gradient is the best response's values at the logged pairs.
            gaps = (
                (features.logged(weights.data) - target, level.mean(weights.data) - mass) if step else (-target, -mass)
            )
            weights.grad = preconditioner.vector(*gaps)
            weights.data = project(weights.data - weights.grad)
            iterates.append(weights.data)
            if step + 1 in (self.steps // 2, self.steps) or len(iterates) == _MOST_ITERATES:
                curves += _curves(functions, iterates, target, mass)
                iterates = []
        return Solution.of(weights.detach(), curves, self.budget, level.ratio_norm(weights.data))

    def _projection(self, level: Level, mass: Tensor) -> Callable[[Tensor], Tensor]:
        """Matching the mass exactly matters most: an error in it compounds over the levels."""
        share = level.share
        even = (mass / share).clamp(-self.budget / share**0.5, self.budget / share**0.5)
        room = (self.budget**2 - share * even.square()).clamp(min=0).sqrt()
        even = level.weighted(even)

        def project(weights: Tensor) -> Tensor:
            departure = weights.sub(level.weighted(level.mean(weights)), alpha=1 / share)
            return even.addcmul(departure, (room / level.ratio_norm(departure)).nan_to_num(1.0).clamp(max=1))

        return project


def _curves(functions: Functions, iterates: list[Tensor], target: Tensor, mass: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The matching loss and the second moment of several iterates, from one pass over the features."""
    level, weights = functions.features.level, torch.stack(iterates, 1)
    gaps = functions.features.logged(weights.flatten(1)).unflatten(1, weights.shape[1:]) - target[:, None]
    losses = functions.loss(gaps.flatten(1), (level.mean(weights) - mass).flatten())
    return list(zip(losses.view(weights.shape[1:]), level.norm(weights), strict=True))
