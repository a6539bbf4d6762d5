"""One run from its request to its results: learn a critic, choose the scales, reweight, criticize and assess."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from qmmr_torch.critics.learning import Learned, Outcome
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.estimator.checkpoints import Checkpoint, as_checkpointed
from qmmr_torch.estimator.correction import Correction
from qmmr_torch.estimator.distribution import estimate_distribution
from qmmr_torch.estimator.learning import learn
from qmmr_torch.estimator.pooled_correction import reweight_learned
from qmmr_torch.estimator.pooling import reweight_pooled
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.reweighting import Report, reweight
from qmmr_torch.estimator.signals import assess_signals
from qmmr_torch.estimator.tuning import tune_by_level
from qmmr_torch.levels.devices import full_precision
from qmmr_torch.levels.levels import Levels
from qmmr_torch.observers import LevelReport, Observer
from qmmr_torch.results.naming import named
from qmmr_torch.solvers.projected_gradient import ProjectedGradient
from qmmr_torch.solvers.protocol import Solution
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty.assessment import Assessment, assess
from qmmr_torch.uncertainty.critic import criticize
from qmmr_torch.uncertainty.learned import blank_critique

DefaultObservers = Callable[[str | os.PathLike[str] | None], Sequence[Observer]]


def run_request(
    request: Request, episodes: Episodes, policies: dict[str, object], default_observers: DefaultObservers
) -> tuple[Levels, dict[str, Assessment]]:
    """Evaluate named policies, in as few passes as can share a function class.

    `default_observers(log_dir)` watch the first process, beside the request's own observers.
    """
    with torch.inference_mode(False), torch.no_grad(), full_precision(), ExitStack() as stack:
        request, everyone = as_checkpointed(request, request.levels(episodes, list(policies.values())))
        names, settings = list(policies), request.settings(everyone)
        assessments: dict[str, Assessment] = {}
        request.method(everyone)  # a bad pairing is refused before anything is written
        signals = request.signal_values(everyone)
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
            run = everyone.of_policies(indices)
            folder = request.checkpoint
            if folder is not None and len(passes) > 1:
                folder = Path(folder) / f"policy-{indices[0]}"
            own = [names[index] for index in indices]
            checkpoint = None if folder is None else Checkpoint(folder, run, settings)
            outcomes = learn(request, everyone, run, own, observers)
            trace, found = _one_pass(request, run, outcomes, settings, checkpoint, _reporter(own, observers))
            others = assess_signals(request, run, trace, [each.result for each in found], signals)
            for name, each, outcome, other in zip(own, found, outcomes, others, strict=True):
                result = replace(named(each.result, episodes, policies[name]), signals=other)
                if request.distribution:
                    spread = estimate_distribution(request, run, episodes, policies[name], outcome, each)
                    result = replace(result, distribution=spread)
                assessments[name] = replace(each, result=result)
        for observer in observers:
            observer.finish({name: each.result for name, each in assessments.items()})
    return everyone, assessments


def _one_pass(
    request: Request,
    run: Levels,
    outcomes: list[Outcome],
    settings: dict[str, Any],
    checkpoint: Checkpoint | None,
    report: Report,
) -> tuple[Trace, list[Assessment]]:
    """Choose the scales, reweight, let the critics judge the weights, and assess."""
    method = request.method(run)
    if request.stationary:
        if isinstance(learned := outcomes[0], Learned):
            trace = reweight_learned(run, learned)
            critique = blank_critique(run, trace, learned, method.discriminator)
        else:
            method, trace, critique = reweight_pooled(run, method)
        for step in range(run.horizon):
            report(trace, step, None)
        return trace, assess(run, method, trace, None, critique, outcomes, settings)
    if method.solver.automatic:
        saved = checkpoint and checkpoint.choice
        method = method.with_choice(saved) if saved else tune_by_level(run, method)
    if checkpoint:
        checkpoint.begin(method.choice)
    budget = method.solver.budget if isinstance(method.solver, ProjectedGradient) else math.inf
    corrections = [Correction(run, each, budget) if isinstance(each, Learned) else None for each in outcomes]
    trace, plain = reweight(run, method, corrections, checkpoint, report)
    return trace, assess(run, method, trace, plain, criticize(run, method, plain), outcomes, settings)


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
