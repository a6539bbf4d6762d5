"""From a run's weights and its critique to each policy's result."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from qmmr_torch.critics.learning import Outcome
from qmmr_torch.levels.levels import Levels
from qmmr_torch.results.result import Difference, Result
from qmmr_torch.scores.interval import interval
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.importance import ImportanceSampled
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.tuned.learned import RESPONSE_PENALTY
from qmmr_torch.uncertainty import checks
from qmmr_torch.uncertainty.behavior import logged_returns
from qmmr_torch.uncertainty.bounds import theorem_bound, tight_bound
from qmmr_torch.uncertainty.checks.case import Case
from qmmr_torch.uncertainty.checks.cross_check import second_opinion
from qmmr_torch.uncertainty.critic import Critique
from qmmr_torch.uncertainty.learned import described, recriticize


@dataclass(frozen=True)
class Assessment:
    """A result, and what else a paired comparison needs."""

    result: Result
    bias_deviation: float
    left_out: float  # the most by which the levels that match the mass alone can move the estimate


def assess(
    run: Levels,
    method: Method,
    trace: Trace,
    plain: Trace | None,
    critique: Critique,
    outcomes: list[Outcome],
    settings: dict[str, Any],
) -> list[Assessment]:
    """One assessment for each of the run's policies.

    `trace` has the final weights. `plain` has those before any learned critic, which `critique` and Theorem 1 are
    about; pooled steps have none.
    """
    critique, opinions = recriticize(run, critique, trace, plain, outcomes)
    bounded_trace = plain or trace
    returns, logged_rewards = logged_returns(run)
    behavior_value = float(run.group.total(returns.sum())) / run.count
    stationary, confidence = settings["stationary"], settings["confidence"]
    obstacle, declared = _obstacle(run, method, stationary), settings["reward_range"] is not None
    span = max(run.reward_range[1], 0.0) - min(run.reward_range[0], 0.0)
    log_failure = math.log(1 - confidence) - (method.choice.log_candidates if method.choice else 0.0)
    left_out, matched = method.left_out(run), method.choice.matched_levels if method.choice else None
    if method.choice:
        settings = settings | {
            "chosen_penalty": method.choice.penalty,
            "chosen_focus": method.choice.focused,
            "chosen_log_scales": method.choice.scales.tolist(),
        }
    elif method.solver.automatic:  # pooled weights on the learned features, which have no scales to choose
        settings = settings | {"chosen_penalty": RESPONSE_PENALTY, "chosen_focus": False, "chosen_log_scales": []}

    def assess_one(policy: int) -> Assessment:
        def own(values: Tensor) -> Tensor:
            return values[..., policy].cpu().contiguous()

        estimate, bias, deviation = (
            float(own(each)) for each in (trace.estimate, critique.bias, critique.bias_deviation)
        )
        terms, loss, second_moment = own(critique.terms), own(trace.matching_loss), own(trace.second_moment)
        noise = Noise.over(run, terms)
        ends = _possible(run, interval(estimate, noise, bias, deviation, confidence, left_out), estimate, declared)
        case = Case(run, trace, critique, policy, settings, noise, ends, opinions[policy])
        warnings = checks.warnings(case)
        norms = own(bounded_trace.second_moment)
        bounded = loss, norms, run.count, span, run.discount, log_failure
        # Signed weights can magnify the later rewards, by at most their norm.
        tail = left_out * max(1.0, float(norms[matched - 1])) if matched else 0.0
        added = tail + abs(estimate - float(own(bounded_trace.estimate)))
        gain_noise = Noise.over(run, terms - returns)
        result = Result(
            estimate=estimate,
            interval=ends,
            reliable=not warnings,
            warnings=warnings,
            notes=_notes(case, obstacle, outcomes[policy]) + ([_tail_note(matched, left_out)] if matched else []),
            bound=math.inf if obstacle else theorem_bound(*bounded) + added,
            tight_bound=math.inf if obstacle else tight_bound(*bounded) + added,
            standard_error=noise.standard_error,
            bias=bias,
            behavior_value=behavior_value,
            gain_interval=interval(estimate - behavior_value, gain_noise, bias, deviation, confidence, left_out),
            weights=own(trace.weights),
            matching_loss=loss,
            second_moment=second_moment,
            effective_sample_size=own(trace.effective_sample_size()),
            leverage=own(trace.leverage),
            unsupported=own(critique.unsupported),
            logged_rewards=logged_rewards,
            reweighted_rewards=own(trace.rewards),
            influence=noise.deviations,
            lengths=run.episodes.lengths,
            source_rows=run.episodes.source_rows,
            horizon=run.horizon,
            discount=run.discount,
            confidence=confidence,
            stationary=stationary,
            settings=settings | described(opinions[policy]),
        )
        return Assessment(result, deviation, left_out)

    return [assess_one(policy) for policy in range(len(run.targets))]


def difference(run: Levels, first: Assessment, second: Assessment) -> Difference:
    """The first policy's value less the second's, with an interval that pairs their terms episode by episode."""
    one, other = first.result, second.result
    estimate, noise = one.estimate - other.estimate, Noise.over(run, (one.influence - other.influence) * run.count)
    # Both policies' later rewards lie in one range, but each estimate of them can be off in its own direction.
    left_out, deviation = first.left_out + second.left_out, math.hypot(first.bias_deviation, second.bias_deviation)
    low, high = interval(estimate, noise, one.bias - other.bias, deviation, one.confidence, left_out)
    return Difference(estimate, (low, high), one.reliable and other.reliable and not low <= 0 <= high)


def _possible(run: Levels, bounds: tuple[float, float], estimate: float, declared: bool) -> tuple[float, float]:
    """Cut off impossible returns. Observed rewards may not be the extremes, so they only cut a useless interval."""
    (low, high), (least, most) = bounds, run.value_range
    if not declared and high - low <= most - least:
        return bounds
    return max(low, min(least, estimate)), min(high, max(most, estimate))


def _obstacle(run: Levels, method: Method, stationary: bool) -> str | None:
    """Why Theorem 1 does not apply, if it does not."""
    if stationary:
        return "stationary=True, whose weights depend on later steps; it assumes dynamics that do not depend on time"
    if isinstance(method.solver, ImportanceSampled):
        return "the importance-sampled target, whose own noise it leaves out"
    if any(map(run.loses_states, range(len(run)))):
        return "episodes cut before the horizon in an unknown state, whose weight went to similar episodes that went on"
    if run.effective_count < run.count * (1 - 1e-9):
        return "sample weights, which may depend on an episode's outcome"
    if run.episodes.clusters is not None and len(run.cluster_totals(run.start_weights())) < run.count:
        return "clusters, whose episodes are not independent; the interval allows for them"
    return None


def _tail_note(step: int, left_out: float) -> str:
    return (
        f"From step {step} on, the discount leaves the rewards at most {left_out:.2g} to add, so they are not "
        "reweighted for the target. The interval and the bounds allow for that."
    )


def _notes(case: Case, obstacle: str | None, outcome: Outcome) -> list[str]:
    run, opinion = case.run, second_opinion(case)
    notes = ["The interval is approximate, and assumes that the logs show all that the logging policy acted on."]
    if isinstance(outcome, str) and run.horizon > 1:
        notes.append(f"No model of the dynamics was used, because {outcome}.")
    if obstacle:
        notes.append(f"Theorem 1 does not cover {obstacle}. So there is no bound.")
    if opinion is not None:
        notes.append(f"Cross-check by doubly robust importance sampling: {opinion[0]:.4g}.")
    elif run.episodes.behavior_log_prob is not None:
        pooled = case.settings["stationary"]
        reason = "it is not run on pooled steps" if pooled else "importance sampling says too little here"
        notes.append(f"The logged probabilities gave no cross-check: {reason}.")
    return notes
