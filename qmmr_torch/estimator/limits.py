"""An estimate that is no possible return: the levels are passed again, with a share of even weights in each."""

from dataclasses import dataclass, replace

from torch import Tensor

from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.protocol import Problem, Solution, Solver
from qmmr_torch.solvers.trace import Trace

_MARGIN = 1e-9  # against rounding


def held_within(
    limits: tuple[float, float], run: Levels, method: Method, starts: Tensor, trace: Trace
) -> tuple[float, Method | None]:
    """The least share that brings the estimate within the `limits`, and the method that gives those weights."""
    estimate, (low, high) = float(trace.estimate), limits
    if not (estimate < low or estimate > high):
        return 0.0, None
    even = sum(
        float(run.discount**level.step * level.mean(_even(level, starts, trace)[:, 0] * level.rewards)) for level in run
    )
    # Lost episodes, or pooled levels that lost mass, can leave even weights outside too. They are then scaled.
    factor = 1.0 if low <= even <= high else min(max(even, low), high) / even if even else -1.0
    if not factor >= 0:
        return 0.0, None
    factor *= 1 + _MARGIN * ((factor > 1) - (factor < 1))
    even *= factor
    share = min(1.0, (estimate - min(max(estimate, low), high)) / (estimate - even) * (1 + _MARGIN) + 1e-12)
    return share, replace(method, solver=_Mixed(method.solver, starts, trace, factor, share))


def _even(level: Level, starts: Tensor, trace: Trace) -> Tensor:
    """The logging policy's own weights; on pooled steps, even ones of the mass that the level had."""
    if not level.run.pooled:
        return starts[level.episodes]
    return level.run.start_weights()[level.episodes] * trace.mass[level.step].clamp(0, 1) / level.share


@dataclass(frozen=True, eq=False)
class _Mixed(Solver):
    """Measures the mixed weights' loss against the moments that the mixed weights before them give."""

    solver: Solver
    starts: Tensor
    trace: Trace
    factor: float  # on the even weights
    share: float

    def pose(self, level: Level, previous: Tensor) -> Problem:
        return self.solver.pose(level, previous)

    def solve(self, problem: Problem, functions: Functions) -> Solution:
        level, features = problem.level, functions.features
        even = self.factor * _even(level, self.starts, self.trace)
        weights = self.trace.levels[level.step].weights.lerp(even, self.share)
        loss = functions.loss(features.logged(weights) - problem.moments(features), level.mean(weights) - problem.mass)
        return Solution(weights, loss[None], level.norm(weights)[None], self.trace.pressed[level.step, None] > 0)
