"""Facts about a run that are no cause for doubt, among them each setting that had no effect."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.cross_check import second_opinion
from qmmr_torch.critics.actors import Imitation
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.estimator.bounds import obstacle
from qmmr_torch.estimator.request import AUTO
from qmmr_torch.estimator.sweep import Sweep


def notes(sweep: Sweep, case: Case) -> list[str]:
    return [*_on_the_method(sweep), *_on_settings(sweep), *_on_the_cross_check(case)]


def _on_the_method(sweep: Sweep) -> Iterator[str]:
    run, choice, critics = sweep.run, sweep.method.choice, sweep.critics
    yield "The intervals are approximate."
    if sweep.why_none:
        kind = "model of the dynamics" if run.horizon > 1 else "learned critic"
        yield f"No {kind} was used, because {sweep.why_none}."
    if critics and critics.lead and isinstance(critics.lead.actor, Imitation):
        yield "The target cannot act in imagined states, so a learned copy of it did. Real steps use the target itself."
    if reason := obstacle(sweep):
        yield f"Theorem 1 does not cover {reason}. So there is no bound."
    elif critics:
        yield "Theorem 1 does not cover learned critics, so the bounds are at least what the range of returns allows."
    if choice and choice.matched_levels:
        yield (
            f"From step {choice.matched_levels} on, the discount leaves the rewards at most "
            f"{sweep.method.left_out(run):.2g} to add, so they are not reweighted for the target. The interval and the "
            "bounds allow for that."
        )
    if sweep.held:
        yield (
            f"The trained weights gave a return that cannot be, so they were mixed with {sweep.held:.0%} of even ones. "
            "The curves are those of the mixture."
        )


def _on_settings(sweep: Sweep) -> Iterator[str]:
    request, neural = sweep.request, sweep.request.discriminator
    if (
        request.effort != 1
        and not (sweep.critics and sweep.critics.trained)
        and not (request.stationary and isinstance(neural, Neural))
    ):
        yield f"effort={request.effort:g} had no effect, because no network was trained."
    if request.running_total and (request.stationary or len(sweep.run) < 2):
        why = "pooled levels weight a step for all times together" if request.stationary else "there is only one step"
        yield f"There is no running total, because {why}."
    if request.history and sweep.run.horizon == 1 and not request.stationary:
        yield "history had no effect, because one step has none before it."
    elif request.history == AUTO:
        yield f"The logs call for history={request.window(sweep.run)}."


def _on_the_cross_check(case: Case) -> Iterator[str]:
    if (opinion := second_opinion(case)) is not None:
        yield f"Cross-check by doubly robust importance sampling: {opinion[0]:.4g}."
    elif case.run.episodes.behavior_log_prob is not None:
        reason = (
            "it is not run on pooled steps"
            if case.settings["stationary"]
            else "importance sampling says too little here"
        )
        yield f"The logged probabilities gave no cross-check: {reason}."
