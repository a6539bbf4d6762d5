"""Q-MMR: the paper's Algorithm 1."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.discriminators.protocol import Discriminator
from qmmr_torch.estimator.checkpoints import Checkpoint
from qmmr_torch.estimator.pooling import reweight_pooled
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.tuning import tune_by_level
from qmmr_torch.levels.levels import Levels
from qmmr_torch.observers import LevelReport, Observer
from qmmr_torch.results.result import Result
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.projected_gradient import ProjectedGradient
from qmmr_torch.solvers.protocol import Solution, Solver
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty.assessment import Assessment, assess
from qmmr_torch.uncertainty.critic import criticize

Report = Callable[[Trace, int, Solution | None], None]


def evaluate(
    episodes: Episodes,
    policy: object,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    confidence: float = 0.95,
    reward_range: tuple[float, float] | None = None,
    discriminator: Discriminator | Sequence[Discriminator] = Neural(),  # noqa: B008
    solver: Solver = ProjectedGradient(),  # noqa: B008
    stationary: bool = False,
    seed: int = 0,
    device: str | torch.device = "auto",
    log_dir: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    observers: Sequence[Observer] = (),
) -> Result:
    """Estimate what `policy` would earn, from episodes logged under another policy.

    Args:
        policy: a callable from observations to a torch distribution, or anything else in docs/policies.md.
        horizon: the number of steps to sum; the longest episode by default. With `stationary` and a discount below 1,
            the default is an endless return.
        confidence: of the interval and the bounds.
        reward_range: the lowest and the highest possible reward, for the bounds; the observed ones by default.
        discriminator: the function class, or a list with one a level.
        stationary: pool the steps of all levels, if the dynamics do not depend on time. Theorem 1 does not cover it.
        device: "auto" takes a GPU where there is one.
        log_dir: where to write TensorBoard events.
        checkpoint: a folder in which to save each level, and from which a second run resumes.
        distributed: each process of the default torch.distributed group passes its episodes and gets their weights.
        observers: told of each level as it is solved.
    """
    request = Request(
        horizon, discount, confidence, reward_range, discriminator, solver, stationary, seed, device, log_dir,
        checkpoint, distributed, observers,
    )  # fmt: skip
    return run_request(request, episodes, {"": policy})[1][""].result


def reweight(run: Levels, method: Method, checkpoint: Checkpoint | None, report: Report) -> Trace:
    """Algorithm 1: level by level, weights on the logged pairs that match the last level's weights followed by π."""
    trace = Trace.empty(run, run.count, run.horizon)
    previous = run.zeros(len(run.episodes), len(run.targets)) + 1
    for level in run:
        functions = method.functions(level, trace.weights)
        problem = method.solver.pose(level, previous[level.owners])
        solution = checkpoint.load(problem, functions.features) if checkpoint else None
        if solution is None:
            solution = method.solver.solve(problem, functions)
            if checkpoint:
                checkpoint.save(problem, functions.features, solution)
        trace.record(level, solution)
        previous[level.episodes] = method.carry(level, functions.features, solution.weights)
        report(trace, level.step, solution)
    return trace


def run_request(
    request: Request, episodes: Episodes, policies: dict[str, object]
) -> tuple[Levels, dict[str, Assessment]]:
    """Evaluate named policies, in as few passes as can share a function class."""
    from qmmr_torch.monitoring import default_observers  # which watch from above, and know results

    with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
        everyone = request.levels(episodes, list(policies.values()))
        names, settings = list(policies), request.settings(everyone)
        assessments: dict[str, Assessment] = {}
        request.method(everyone)  # a bad pairing is refused before anything is written
        observers = [*(default_observers(request.log_dir) if everyone.group.rank == 0 else ()), *request.observers]
        for observer in observers:
            stack.callback(observer.close)
            observer.start(names, everyone.horizon, settings)
        # A class for sampled actions is built around the policy's own actions, and cannot be shared.
        shared = not request.stationary and all(
            target.exact and target.action_space == everyone.action_space for target in everyone.targets
        )
        passes = [range(len(names))] if shared else [range(index, index + 1) for index in range(len(names))]
        for indices in passes:
            run = replace(everyone, targets=[everyone.targets[index] for index in indices], _kept={})
            folder = request.checkpoint
            if folder is not None and len(passes) > 1:
                folder = Path(folder) / f"policy-{indices[0]}"
            own = [names[index] for index in indices]
            checkpoint = None if folder is None else Checkpoint(folder, run, settings)
            found = _one_pass(request, run, settings, checkpoint, _reporter(own, observers))
            assessments.update(zip(own, found, strict=True))
        for observer in observers:
            observer.finish({name: each.result for name, each in assessments.items()})
    return everyone, assessments


def _one_pass(
    request: Request, run: Levels, settings: dict[str, Any], checkpoint: Checkpoint | None, report: Report
) -> list[Assessment]:
    """Choose the scales, reweight, let the critic judge the weights, and assess."""
    method = request.method(run)
    if request.stationary:
        method, trace, critique = reweight_pooled(run, method)
        for step in range(run.horizon):
            report(trace, step, None)
        return assess(run, method, trace, critique, settings)
    if method.solver.automatic:
        saved = checkpoint and checkpoint.choice
        method = method.with_choice(saved) if saved else tune_by_level(run, method)
    if checkpoint:
        checkpoint.begin(method.choice)
    trace = reweight(run, method, checkpoint, report)
    return assess(run, method, trace, criticize(run, method, trace), settings)


def _reporter(names: list[str], observers: Sequence[Observer]) -> Report:
    def report(trace: Trace, step: int, solution: Solution | None) -> None:
        estimates = (trace.discounts[: step + 1] * trace.rewards[: step + 1]).sum(0)
        losses = solution.losses if solution else trace.matching_loss[step, None]
        moments = solution.second_moments if solution else trace.second_moment[step, None]
        sizes = trace.effective_sample_size(step)
        for policy, name in enumerate(names):
            weights = solution.weights[:, policy] if solution else None
            curves = losses[:, policy], moments[:, policy]
            level = LevelReport(
                name, step, weights, curves[0][-1], curves[1][-1], sizes[policy], estimates[policy], *curves
            )
            for observer in observers:
                observer.level(level)

    return report
