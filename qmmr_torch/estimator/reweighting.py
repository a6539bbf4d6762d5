"""Q-MMR: the paper's Algorithm 1."""

from collections.abc import Callable

import torch
from torch import Tensor

from qmmr_torch.estimator.checkpoints import Checkpoint
from qmmr_torch.estimator.moments import Moments
from qmmr_torch.levels.levels import Levels
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.protocol import Solution
from qmmr_torch.solvers.trace import Solved, Trace

Report = Callable[[Trace, int, Solution], None]


def reweight(
    run: Levels,
    method: Method,
    starts: Tensor,
    moments: Moments | None = None,
    checkpoint: Checkpoint | None = None,
    report: Report | None = None,
) -> Trace:
    """Level by level, weights on the logged pairs that match the last level's weights followed by π.

    `starts` [episodes, 1] is w_0. With `moments`, the critics' Q-functions join each level's class.
    """
    trace, episodes = Trace.empty(run), torch.arange(len(run.episodes), device="cpu")
    arriving = run.zeros(run.slot_count, 1)
    arriving[run.slots(episodes, episodes * 0)] = starts
    for level in run:
        previous = arriving[level.slots]
        # A class with critics holds Q wherever the target goes, and so needs no focus on the last level's weights.
        functions = (
            moments.joined(level, method.functions(level), previous) if moments else method.functions(level, previous)
        )
        problem = method.solver.pose(level, previous)
        solution = checkpoint.load(problem, functions.features) if checkpoint else None
        if solution is None:
            solution = method.solver.solve(problem, functions)
            if checkpoint:
                checkpoint.save(problem, functions.features, solution)
        solved = Solved(solution.weights, previous, method.carry(level, functions.features, solution.weights))
        arriving.zero_()[level.next_slots] = solved.carried
        trace.record(level, functions, solution, solved)
        if moments:
            moments.record(solved)
        if report:
            report(trace, level.step, solution)
    return trace
