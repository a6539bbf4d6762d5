"""The two schemes of the paper's appendix "Computational Efficiency", as printed.

Their error falls as 1/√steps and compounds over the levels, so they are for study rather than for use. Step sizes are
the set's radius over the root of the summed squared gradients, which has the standard regret and needs no constant.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.protocol import Discriminator, Functions
from qmmr_torch.errors import Call, InputError, advice
from qmmr_torch.levels.settings import check_count, check_number
from qmmr_torch.solvers.protocol import Problem, Solution, Solver


@dataclass(frozen=True)
class _NoRegret(Solver):
    budget: float = 10.0
    steps: int = 1000

    def __post_init__(self) -> None:
        check_number("budget", self.budget, 0, float("inf"), open_low=True)
        check_count("steps", self.steps)


def _over(numerator: Tensor | float, denominator: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0.0)


class NoRegretWeights(_NoRegret):
    """Projected online gradient descent on w in ‖w‖_n ≤ `budget` against a best-responding f; the iterates' mean."""

    def solve(self, problem: Problem, functions: Functions) -> Solution:
        level, mass, moments = problem.level, problem.mass, problem.moments(functions.features)
        weights = torch.nn.Parameter(level.zeros(len(level.actions), len(mass)))
        average, squares, curves = torch.zeros_like(weights.data), torch.zeros_like(mass), []
        for step in range(self.steps):
            average = average.lerp(weights.data, 1 / (step + 1))
            current = problem.train(functions, weights.data)
            features = current.features
            target = moments if current is functions else problem.moments(features)
            curves.append(
                (current.loss(features.logged(average) - target, level.mean(average) - mass), level.norm(average))
            )
            response = features.at_logged(current.best_response(features.logged(weights.data) - target))
            weights.grad = level.weighted(response + current.constant * (level.mean(weights.data) - mass).sign())
            squares = squares + level.ratio_norm(weights.grad).square()
            moved = weights.data - _over(self.budget, squares.sqrt()) * weights.grad
            weights.data = moved * _over(self.budget, level.ratio_norm(moved)).clamp(max=1)
        return Solution.of(average, curves, self.budget, level.ratio_norm(average))


class NoRegretFunctions(_NoRegret):
    """Projected online gradient ascent on f against the closed-form w = −`budget` · f / ‖f‖_n; the iterates' mean."""

    def check(self, discriminator: Discriminator) -> None:
        if discriminator.trains:
            raise InputError(
                "NoRegretFunctions needs a no-regret learner over the class, and Neural's trained units have none, "
                f"since their problem is not convex. Use {advice(solver=Call('NoRegretWeights'))}, or "
                f"{advice(discriminator=Call('Neural', trained_units=0))}."
            )

    def solve(self, problem: Problem, functions: Functions) -> Solution:
        level, features, mass = problem.level, functions.features, problem.mass
        target, average = problem.moments(features), level.zeros(len(level.actions), len(mass))
        coefficients, constant = torch.zeros_like(target), torch.zeros_like(mass)
        squares, mass_squares, reach, curves = constant, constant, constant, []
        for step in range(self.steps):
            values = level.weighted(features.at_logged(coefficients) + constant)
            weights = -values * _over(self.budget, level.ratio_norm(values))
            average = average.lerp(weights, 1 / (step + 1))
            curves.append(
                (functions.loss(features.logged(average) - target, level.mean(average) - mass), level.norm(average))
            )
            gap, mass_gap = features.logged(weights) - target, level.mean(weights) - mass
            squares, mass_squares = squares + gap.square().sum(0), mass_squares + mass_gap.square()
            reach = reach.maximum(functions.best_response(gap).norm(dim=0))
            coefficients = functions.project(coefficients + _over(reach, squares.sqrt()) * gap)
            constant = constant + _over(functions.constant, mass_squares.sqrt()) * mass_gap
            constant = constant.clamp(-functions.constant, functions.constant)
        return Solution.of(average, curves, self.budget, level.ratio_norm(average))
