"""What a learned critic says of the estimate: its noise, and the signs of a bias that no single class can see."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.critics.learning import Learned, Outcome
from qmmr_torch.critics.protocol import Outside
from qmmr_torch.levels.levels import Levels
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.importance import log_ratios
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.tuned import learned as tuned
from qmmr_torch.uncertainty.critic import Critique
from qmmr_torch.uncertainty.support import Support

_ROUNDING = 1e-6  # of the range of returns


@dataclass(frozen=True)
class Opinions:
    """One policy's estimates by other means than its final weights.

    Attributes:
        model: the kind of model.
        model_value: its value, with no correction.
        plain_value: the estimate of the weights before the learned critic; None where the steps are pooled.
        disagreement: the standard deviation that their distances from the estimate add to the interval.
        corrections: [steps], each logged step's part in the weights' correction of the model.
    """

    model: str
    model_value: float
    plain_value: float | None
    disagreement: float
    corrections: Tensor
    outside: Outside


def recriticize(
    run: Levels, critique: Critique, trace: Trace, plain: Trace | None, outcomes: list[Outcome]
) -> tuple[Critique, list[Opinions | None]]:
    """Replace the critique of the `plain` weights by that of the final ones, for each policy with a learned critic."""
    if not any(isinstance(each, Learned) for each in outcomes):
        return critique, [None] * len(outcomes)
    assert critique.residuals is not None
    parts = ("terms", "bias", "overshoot", "bias_deviation", "unmatched", "residuals", "cross_check")
    new = {name: part.clone() for name in parts if (part := getattr(critique, name)) is not None}
    opinions: list[Opinions | None] = []
    for policy, own in enumerate(outcomes):
        if not isinstance(own, Learned):
            opinions.append(None)
            continue
        rows, simulation, discounts = len(own.residuals), own.simulation, trace.discounts[: own.depth, 0]
        estimate, model_value = float(trace.estimate[policy]), float(own.model_value(run))
        weights, signs, tail, tail_terms, plain_value = trace.weights[:rows, :, policy], [], 0.0, run.zeros(), None
        if plain is not None:
            before = discounts[:rows, None] * plain.weights[:rows, :, policy]
            weights = before.lerp(own.pooled, own.step_size(run, before, slice(None)))
            later = trace.discounts[own.depth :] * trace.weights[own.depth :, :, policy]
            tail_terms = (later * critique.residuals[own.depth :, :, policy]).sum(0)
            tail = float((trace.discounts * trace.rewards)[own.depth :, policy].sum())
            plain_value, noise = float(plain.estimate[policy]), Noise.over(run, critique.terms[:, policy])
            signs.append(tuned.WEIGHTS_SHARE * _excess(run, (before - own.pooled) * own.residuals))
            signs.append(tuned.PLAIN_SHARE * _beyond(plain_value - estimate, noise.standard_error))
        errors = weights * own.residuals
        least, most = run.value_range
        disagreement = math.hypot(tuned.CORRECTION_SHARE * _excess(run, errors), *signs)
        # As many of the logged pairs count as outside. Their few residuals say little, and so those steps count half.
        usual = (1 - tuned.OUTSIDE_QUANTILE) * simulation.survival @ discounts
        outside = usual.maximum(simulation.outside.unfamiliar @ discounts) - usual / 2
        widening = tuned.POOLED_WIDENING if plain is None else 1.0
        leaning = tuned.LEANING_SHARE * (simulation.survival @ discounts) * own.mean_error
        unsure = float(simulation.deviation), float(leaning.maximum(tuned.OUTSIDE_SHARE * outside * own.typical_error))

        new["terms"][:, policy] = run.start_weights()[:, 0] * own.starts + errors.sum(0) * own.optimism + tail_terms
        # What the projections could not match. Pooled weights have one projection, which always succeeds.
        new["bias"][policy] = 0.0 if plain is None else estimate - (model_value + _mean(run, errors) + tail)
        new["bias_deviation"][policy] = widening * math.hypot(disagreement, *unsure, _ROUNDING * (most - least))
        new["overshoot"][:, policy], new["unmatched"][:, policy] = 0.0, 0.0
        new["residuals"][:rows, :, policy] = own.residuals.float()
        if "cross_check" in new:
            imagined = run.start_weights()[:, 0] * (own.starts + simulation.gaps.sum() + tail)
            new["cross_check"][:, policy] = imagined + _importance_sampled(run, own, policy) + tail_terms
        by_step = (run.total(errors.sum(1)) / run.count).cpu()
        opinions.append(Opinions(own.model, model_value, plain_value, disagreement, by_step, simulation.outside))
    return replace(critique, **new), opinions


def described(opinions: Opinions | None) -> dict[str, Any]:
    """For a result's settings: which model served, and what it and the plain weights gave by themselves."""
    return {name: opinions and getattr(opinions, name) for name in ("model", "model_value", "plain_value")}


def blank_critique(run: Levels, trace: Trace, learned: Learned, discriminator: object) -> Critique:
    """For pooled weights, which have no plain ones before them: the support alone."""
    support, zeros = Support(run, discriminator, pooled=True), run.zeros(run.horizon, 1)
    for level in run:
        previous = trace.weights[level.step - 1] if level.step else run.start_weights()
        support.add(level, previous[level.owners])
    terms, residuals = run.zeros(len(run.episodes), 1), torch.zeros_like(trace.weights, dtype=torch.float32)
    return Critique(terms, zeros[0], zeros, zeros[0], zeros, support.finish(), None, learned.drift, residuals)


def _importance_sampled(run: Levels, learned: Learned, policy: int) -> Tensor:
    """[episodes], the model's correction by cumulative importance weights in place of ours."""
    ratios, total = run.start_weights()[:, 0], torch.zeros_like(learned.starts)
    for step, residuals in enumerate(learned.residuals):
        level = run[step]
        ratios[level.episodes] *= log_ratios(level)[:, policy].exp()
        total += run.discount**step * ratios * residuals
    return total


def _mean(run: Levels, errors: Tensor) -> float:
    return float(run.total(errors.sum())) / run.count


def _excess(run: Levels, errors: Tensor) -> float:
    """The size of the mean over episodes of `errors` [steps, episodes], beyond what its noise explains."""
    return _beyond(_mean(run, errors), Noise.over(run, errors.sum(0)).standard_error)


def _beyond(distance: float, noise: float) -> float:
    excess = (distance - noise) * (distance + noise)
    return math.sqrt(excess) if 0 < excess < math.inf else 0.0
