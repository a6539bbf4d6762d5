"""Other rewards and costs: the run's own weights give each one's sum, and a regression judges them on it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from qmmr_torch.checks.dominant_episodes import LEAST_FREEDOM
from qmmr_torch.checks.matching import MOST_BIAS
from qmmr_torch.estimator.decisions.practice import Practice
from qmmr_torch.results.result import Result
from qmmr_torch.results.risk import Signal
from qmmr_torch.scores.doubt import Doubt
from qmmr_torch.scores.scores import Scores

_ROUNDING = 1e-5  # of the logged sums' standard deviation
_LEAST_BIAS = 0.1  # of the same: a smaller one is no cause for doubt, however sure it is


def with_signals(result: Result, practice: Practice, signals: Mapping[str, Tensor]) -> Result:
    """The values of the `signals` are in the episodes' row order."""
    if not signals:
        return result
    run, columns, found = practice.target.run, torch.stack(list(signals.values()), 1), {}
    own = practice.target.score(columns)
    for (name, values), scores, base in zip(signals.items(), own, practice.score(columns), strict=True):
        spread, never = base.noise.standard_error * run.count**0.5, not run.group.count(bool(values.any()))
        warnings = list(_warnings(scores, spread, never)) if result.reliable else []
        # As much of the bias as stands out from the noise is taken off. The intervals hold both ends of that move.
        bias = scores.bias
        taken = bias - scores.deviation**2 / bias if scores.deviation < abs(bias) < math.inf else 0.0
        found[name] = Signal(
            estimate=scores.estimate - taken,
            interval=scores.interval(result.confidence),
            reliable=result.reliable and not warnings,
            warnings=warnings,
            bias=bias - taken,
            behavior_value=base.estimate,
            gain_interval=practice.gain(scores, base).interval(result.confidence),
            doubt=Doubt.of(replace(scores, bias=bias - taken)),
        )
    return replace(result, signals=found, signal_influence=torch.stack([each.noise.deviations for each in own]))


def _warnings(scores: Scores, spread: float, never: bool) -> Iterator[str]:
    if never:
        yield "It is 0 at every logged step, so the logs cannot show when it is not. Log episodes in which it varies."
    elif not abs(scores.bias) <= max(MOST_BIAS * scores.deviation, _LEAST_BIAS * spread):
        yield (
            f"The weights were matched for the reward, and are off by about {scores.bias:+.3g} on this signal. The "
            "estimate rests on a regression's correction of them. For weights that suit it, evaluate logs that have it "
            "as their reward."
        )
    elif (
        scores.noise.freedom < LEAST_FREEDOM
        and scores.noise.standard_error > scores.bias_deviation + _ROUNDING * spread
    ):
        yield "One or two episodes or clusters sway it more than all the others, so its error cannot be judged."
