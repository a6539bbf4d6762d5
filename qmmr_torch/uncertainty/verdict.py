"""Whether the logs support an answer, and if not, why not and what to try."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from qmmr_torch.uncertainty.interval import Noise

_LEAST_EPISODES = 30
_LEAST_EFFECTIVE = 20.0  # a level with a smaller effective sample size is thin
_THIN_SHARE = 0.25  # of the target's steps that may lie in thin levels
_LEAST_FREEDOM = 3.0  # degrees of freedom of the standard error
_MOST_UNSUPPORTED = 0.02  # actions that the logs lack, expected in one episode
_MOST_STRANDED = 0.05  # of the target's moments left unmatched
_MOST_MASS = 1.25  # a level's mean weight, which should be a probability


@dataclass(frozen=True)
class Evidence:
    """One policy's run. Curves are [horizon], on the CPU; `importance` is each level's share of the target's steps."""

    count: int
    estimate: float
    interval: tuple[float, float]
    value_range: tuple[float, float]
    noise: Noise
    bias: float
    overshoot: Tensor
    doubt: float
    returns_vary: bool
    importance: Tensor
    mass: Tensor
    second_moment: Tensor
    effective_sample_size: Tensor
    pressed: Tensor
    stranded: Tensor
    unsupported: Tensor
    cross_check: tuple[float, float] | None  # the doubly robust estimate, and the standard error of its difference
    stationary: bool
    drift: Tensor | None


def warnings(evidence: Evidence) -> list[str]:
    """A sentence or two for each cause of doubt."""
    if not math.isfinite(evidence.estimate):
        return [
            f"The weights overflowed at {name_steps(~evidence.second_moment.isfinite())}, so there is no estimate. "
            "Give the solver a budget or a larger penalty."
        ]
    return [*_too_little_data(evidence), *_unstable_weights(evidence), *_unmatched(evidence)]


def name_steps(chosen: Tensor) -> str:
    """'step 3' or 'steps 0-4, 7 and 9-12', counting from 0; at most four runs are named."""
    runs: list[list[int]] = []
    for step in chosen.nonzero()[:, 0].tolist():
        if runs and runs[-1][1] == step - 1:
            runs[-1][1] = step
        else:
            runs.append([step, step])
    if len(runs) > 4:
        return f"{int(chosen.sum())} of the steps from {runs[0][0]} to {runs[-1][1]}"
    names = [str(first) if first == last else f"{first}-{last}" for first, last in runs] or ["none"]
    listed = names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
    return f"step {listed}" if int(chosen.sum()) == 1 else f"steps {listed}"


def _pooling(evidence: Evidence) -> str:
    pools = evidence.stationary or len(evidence.mass) == 1
    return "" if pools else " If the dynamics do not depend on time, stationary=True pools the steps."


def _too_little_data(evidence: Evidence) -> Iterator[str]:
    lacking = evidence.unsupported
    if lacking.sum() > _MOST_UNSUPPORTED:
        yield (
            f"The target takes actions that the logs never took in such states, about {float(lacking.sum()):.2g} times "
            f"an episode, at {name_steps(lacking > 0.1 * lacking.max())}. What those earn is a guess. "
            "Log episodes that try them, or keep the target to the logged actions."
        )
    if evidence.count < _LEAST_EPISODES:
        yield (
            f"Too few episodes, only {evidence.count}, were logged to judge the error at any step. "
            f"Log at least {_LEAST_EPISODES}, and better several hundred."
        )
        return
    thin = (evidence.effective_sample_size < _LEAST_EFFECTIVE) & (evidence.importance > 0)
    if evidence.importance[thin].sum() > _THIN_SHARE:
        yield (
            f"The logs are thin where the target goes: at {name_steps(thin)} the weights rest on fewer than "
            f"{_LEAST_EFFECTIVE:.0f} effective episodes. Log more episodes, or ones closer to the target, or shorten "
            f"the horizon.{_pooling(evidence)}"
        )
    elif evidence.noise.freedom < _LEAST_FREEDOM:
        yield (
            "One or two episodes sway the estimate more than all the others together, so its error cannot be judged "
            f"(the weights are largest at {name_steps(evidence.second_moment == evidence.second_moment.max())}). "
            f"Look at them in `influence`, and log more episodes.{_pooling(evidence)}"
        )
    if not evidence.returns_vary and evidence.second_moment.max() > 1.1 and not evidence.stationary:
        yield (
            "Every logged episode earned the same, at all steps together, so the logs cannot show what the target's "
            "different actions change. Log episodes in which the outcome varies."
        )


def _unstable_weights(evidence: Evidence) -> Iterator[str]:
    pressed = (evidence.pressed > 0) & (evidence.importance > 0)
    if pressed.any():
        yield (
            f"The weights press against the budget at {name_steps(pressed)}, which pulls the estimate toward the "
            f"logging policy's value. Log episodes closer to the target, or raise the budget.{_pooling(evidence)}"
        )
    impossible = (evidence.mass > _MOST_MASS) | (evidence.mass < 1 - _MOST_MASS)
    least, most = evidence.value_range
    slack = 2 * evidence.noise.standard_error + evidence.doubt + 1e-6 * (most - least)
    if impossible.any():
        yield (
            f"The weights blow up at {name_steps(impossible)}: their mean is a probability, yet reaches "
            f"{float(evidence.mass[evidence.mass.abs().argmax()]):.3g}. Use a richer discriminator, a larger "
            "penalty or a smaller budget, or log episodes closer to the target."
        )
    elif not least - slack <= evidence.estimate <= most + slack:
        yield (
            f"The estimate lies outside the returns that the rewards allow, {least:.4g} to {most:.4g}: over all steps, "
            "the weights extrapolate far beyond the logs. Log episodes closer to the target."
        )


def _unmatched(evidence: Evidence) -> Iterator[str]:
    noise = math.hypot(evidence.noise.standard_error, evidence.doubt)
    stranded, rounding = evidence.stranded, 1e-5 * (evidence.value_range[1] - evidence.value_range[0])
    worst = name_steps(stranded >= 0.5 * stranded.max())
    biased, overshoot = abs(evidence.bias) > 3 * noise + rounding, evidence.overshoot * math.copysign(1, evidence.bias)
    if biased and overshoot.sum() > abs(evidence.bias) / 2:
        yield (
            f"The target goes where the logs are too sparse to follow a sudden change in value, most of all at "
            f"{name_steps(overshoot >= 0.5 * overshoot.max())}. The estimate looks about {abs(evidence.bias):.3g} too "
            f"{'high' if evidence.bias > 0 else 'low'}, and the interval allows for that. Log episodes closer to the "
            f"target.{_pooling(evidence)}"
        )
    elif biased:
        yield (
            f"The solver has not converged, most of all at {worst}: the gaps that it left are worth about "
            f"{evidence.bias:+.3g}, beside noise of {noise:.3g}. Give it more steps or a smaller penalty, or use the "
            "default ProjectedGradient()."
        )
    elif (evidence.importance * stranded).sum() > _MOST_STRANDED:
        yield (
            f"The weights do not match the target, most of all at {worst}: the logs lack pairs like the target's "
            f"there, or the solver has not converged. Log more episodes, or lower the penalty.{_pooling(evidence)}"
        )
    if evidence.drift is not None:
        yield (
            f"The rewards or the dynamics seem to depend on time, most of all at {name_steps(evidence.drift)}, so the "
            "steps cannot be pooled. Use stationary=False, or add the step to the observations."
        )
    if evidence.cross_check is not None:
        (other, error), (low, high) = evidence.cross_check, evidence.interval
        if abs(other - evidence.estimate) > 3.5 * error + rounding and not low <= other <= high:
            yield (
                f"The logged probabilities give a different answer over all steps: {other:.4g} by doubly robust "
                "importance sampling. Check them, and whether the logging policy saw something that the observations "
                "leave out; or use a richer discriminator."
            )
