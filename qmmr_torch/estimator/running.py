"""One run from its request to its results. For each policy: encode, learn the critics, train the weights, and score."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch

from qmmr_torch import tuned
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.estimator.answers import answer
from qmmr_torch.estimator.checkpoints import Checkpoint, as_checkpointed, digest_of, own_folder
from qmmr_torch.estimator.decisions.groups import Grouping
from qmmr_torch.estimator.decisions.practice import for_logging_policy
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.reweighting import Report
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.estimator.tuning import tune
from qmmr_torch.estimator.workspace import Workspace
from qmmr_torch.levels.devices import full_precision
from qmmr_torch.levels.levels import Levels
from qmmr_torch.networks.training import Trainer
from qmmr_torch.observers import LevelReport, Observer
from qmmr_torch.policies.tables import AsLogged
from qmmr_torch.results.result import Result
from qmmr_torch.solvers.protocol import Solution
from qmmr_torch.solvers.trace import Trace

DefaultObservers = Callable[[str | os.PathLike[str] | None], Sequence[Observer]]


@contextmanager
def computing() -> Iterator[None]:
    """Whatever modes the caller has set."""
    with torch.inference_mode(False), torch.no_grad(), full_precision():
        yield


@contextmanager
def watched(request: Request, run: Levels, names: list[str], defaults: DefaultObservers) -> Iterator[list[Observer]]:
    """`defaults(log_dir)` watch the first process, beside the request's own observers."""
    settings = request.settings(run)  # this sums over the processes, so those without observers must ask too
    with ExitStack() as stack:
        observers = [*(defaults(request.log_dir) if run.group.rank == 0 else ()), *request.observers]
        for observer in observers:
            stack.callback(observer.close)
            observer.start(names, run.horizon, dict(settings))
        yield observers


def run_request(
    workspace: Workspace, request: Request, policies: dict[str, object], defaults: DefaultObservers
) -> tuple[Levels, dict[str, Result]]:
    """Evaluate named policies. The levels that come back serve for sums over the episodes."""
    with computing():
        # A policy or a setting that cannot be used is refused before anything is learned or written.
        runs = [workspace.levels(request, policy) for policy in policies.values()]
        request, everyone = as_checkpointed(request, runs[0])
        request.method(everyone)
        signals, results = request.signal_values(everyone), {}
        grouping = None if request.by is None else Grouping.of(workspace.episodes, request.by, everyone.group)
        folder = None if request.checkpoint is None else Path(request.checkpoint)
        checkpoints = [
            _checkpoint(request, folder, run, place, len(runs)) if folder else None for place, run in enumerate(runs)
        ]
        with watched(request, everyone, list(policies), defaults) as observers:
            trainer = partial(workspace.trainer, folder=folder and own_folder(folder, everyone), observers=observers)

            @cache
            def logging_sweep() -> Sweep:
                own = for_logging_policy(request)
                run, key = workspace.levels(own, AsLogged()), ("logging sweep", repr((own.solver, own.return_range)))
                if key not in run.shared:
                    run.shared[key] = _sweep(workspace, own, run, trainer(run, policy="logging policy"))
                return run.shared[key]

            for (name, policy), run, checkpoint in zip(policies.items(), runs, checkpoints, strict=True):
                run = replace(run, keyed_samples=everyone.keyed_samples, _kept={})
                sweep = _sweep(
                    workspace, request, run, trainer(run, policy=name), checkpoint, _reporter(name, observers)
                )
                results[name] = answer(
                    replace(sweep, of_logging_policy=logging_sweep), workspace.episodes, policy, signals, grouping
                )
            for observer in observers:
                observer.finish(results)
    return everyone, results


def _sweep(
    workspace: Workspace,
    request: Request,
    run: Levels,
    trainer: Trainer,
    checkpoint: Checkpoint | None = None,
    report: Report | None = None,
) -> Sweep:
    small, outcome = workspace.critics(request, run, trainer)
    critics, method = None if isinstance(outcome, str) else outcome, request.method(small)
    if small is not run and isinstance(method.discriminator, Neural):
        method = replace(method, discriminator=replace(method.discriminator, body=None))
    method = replace(method, caches=critics is None)  # only the backward regression needs a level's class again
    if method.solver.automatic:
        saved = checkpoint and checkpoint.choice
        method = method.with_choice(saved) if saved else tune(small, method, critics)
    if checkpoint:
        checkpoint.begin(method.choice)
    sweep = Sweep.of(request, small, method, critics, None, checkpoint, report)
    return replace(sweep, why_none=outcome if isinstance(outcome, str) else None)


def _checkpoint(request: Request, folder: Path, run: Levels, place: int, policies: int) -> Checkpoint:
    """A neural class is known by its frozen units, which depend on neither the critics nor other policies."""
    neural = request.discriminator
    known = math.ceil(neural.units * tuned.UNITS_BESIDE_INDICATORS) if isinstance(neural, Neural) else None
    identity = {"data": digest_of(run.episodes, run.action_space)} | request.settings(run)
    return Checkpoint(folder, run, identity, place, policies, known)


def _reporter(name: str, observers: Sequence[Observer]) -> Report:
    def report(trace: Trace, step: int, solution: Solution) -> None:
        curves = solution.losses[:, 0], solution.second_moments[:, 0]
        ends = curves[0][-1], curves[1][-1], trace.effective_sample_size(step), trace.estimate
        level = LevelReport(name, step, solution.weights[:, 0], *ends, *curves, trace.matching_noise[step])
        for observer in observers:
            observer.level(level)

    return report
