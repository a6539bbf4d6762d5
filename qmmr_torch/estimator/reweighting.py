"""Q-MMR: the paper's Algorithm 1."""

from collections.abc import Callable

from qmmr_torch.estimator.checkpoints import Checkpoint
from qmmr_torch.estimator.correction import Correction, corrected
from qmmr_torch.levels.levels import Levels
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.protocol import Solution
from qmmr_torch.solvers.trace import Trace

Report = Callable[[Trace, int, Solution | None], None]


def reweight(
    run: Levels, method: Method, corrections: list[Correction | None], checkpoint: Checkpoint | None, report: Report
) -> tuple[Trace, Trace]:
    """Algorithm 1: level by level, weights on the logged pairs that match the last level's weights followed by π.

    Returns the final weights, and the plain ones from which each policy's correction made them, if it has one.
    """
    plain = Trace.empty(run, run.count, run.horizon)
    trace = Trace.empty(run, run.count, run.horizon) if any(corrections) else plain
    previous = run.start_weights()
    for level in run:
        functions = method.functions(level, plain.weights)
        problem = method.solver.pose(level, previous[level.owners])
        solution = checkpoint.load(problem, functions.features) if checkpoint else None
        if solution is None:
            solution = method.solver.solve(problem, functions)
            if checkpoint:
                checkpoint.save(problem, functions.features, solution)
        plain.record(level, solution)
        previous[level.episodes] = method.carry(level, functions.features, solution.weights)
        if trace is not plain:
            solution = corrected(level, solution, corrections)
            trace.record(level, solution)
        report(trace, level.step, solution)
    return trace, plain
