"""Other rewards and costs: the run's own weights give each one's sum, and a regression judges them on it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from qmmr_torch.checks.dominant_episodes import LEAST_FREEDOM
from qmmr_torch.checks.matching import MOST_BIAS
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.levels.behavior import sum_returns
from qmmr_torch.levels.levels import Levels
from qmmr_torch.results.result import Result
from qmmr_torch.results.risk import Signal
from qmmr_torch.scores.noise import Noise
from qmmr_torch.scores.scores import Scores

_ROUNDING = 1e-5  # of the logged sums' standard deviation
_LEAST_BIAS = 0.1  # of the same: a smaller one is no cause for doubt, however sure it is


def assess_signals(sweep: Sweep, result: Result, signals: Mapping[str, Tensor]) -> dict[str, Signal]:
    """The `signals` by name. Their values are in the episodes' row order."""
    if not signals:
        return {}
    run, found = sweep.run.by_step(), sweep.score(torch.stack(list(signals.values()), 1))
    return {
        name: _assess(run, values, scores, result)
        for (name, values), scores in zip(signals.items(), found, strict=True)
    }


def _assess(run: Levels, values: Tensor, scores: Scores, result: Result) -> Signal:
    sums = sum_returns(replace(run, episodes=replace(run.episodes, rewards=values)))[0]
    spread, never = Noise.over(run, sums).standard_error * run.count**0.5, not run.group.count(bool(values.any()))
    warnings = list(_warnings(scores, spread, never)) if result.reliable else []
    # As much of the bias as stands out from the noise is taken off. The interval holds both ends of that move.
    bias, ends = scores.bias, scores.interval(result.confidence)
    taken = bias - scores.deviation**2 / bias if scores.deviation < abs(bias) < math.inf else 0.0
    behavior_value = float(run.total(sums.sum())) / run.count
    return Signal(
        scores.estimate - taken, ends, result.reliable and not warnings, warnings, bias - taken, behavior_value
    )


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
