"""The target beside the logging policy: both values and the gain, held to what a return can be."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import torch

from qmmr_torch.estimator.decisions.practice import Practice
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.scores.interval import UNLIMITED, Interval, gap_limits
from qmmr_torch.scores.scores import Scores


@dataclass(frozen=True)
class Pair:
    """One sum under the target and under the logging policy, and what each can be."""

    value: Scores
    base: Scores
    gain: Scores
    limits: Interval

    def value_interval(self, confidence: float) -> Interval:
        return self.value.interval(confidence, self.limits)

    def base_interval(self, confidence: float) -> Interval:
        known = not math.isnan(self.base.estimate)
        return self.base.interval(confidence, self.limits) if known else (math.nan, math.nan)

    def gain_interval(self, confidence: float) -> Interval:
        return self.gain.interval(confidence, gap_limits(self.limits, self.limits))


@dataclass(frozen=True, eq=False)
class Standing:
    """Of all the episodes, or of the group that the `sweep` starts from. `scores_of` reads either policy's sweep."""

    sweep: Sweep
    scores_of: Callable[[Sweep], Scores] = attrgetter("scores")

    @cached_property
    def practice(self) -> Practice:
        return Practice(self.sweep)

    @cached_property
    def returns(self) -> Pair:
        value, logging = self.scores_of(self.sweep), self.practice.sweep
        base = self.scores_of(logging) if logging else self.practice.score(self.sweep.run.episodes.rewards[:, None])[0]
        return self.of_rewards(value, base, self._limits(value, base))

    def of_rewards(self, value: Scores, base: Scores, limits: Interval) -> Pair:
        """For a sum of the logged rewards, over any of the steps."""
        value = self._settled(value, limits, self.sweep)
        base = self._settled(base, limits, self.practice.sweep)
        return Pair(value, base, self.practice.gain(value, base), limits)

    def _limits(self, scores: Scores, base: Scores) -> Interval:
        """The logged rewards may not be the extremes, so they only cut an interval that is useless anyway."""
        request, run = self.sweep.request, self.sweep.run
        (low, high), (least, most), given = scores.interval(request.confidence), run.value_range, request.limits(run)
        if request.reward_range is None and high - low <= most - least:
            return given
        held = [each for each in (scores.estimate, base.estimate) if not math.isnan(each)]
        least, most = (min(max(end, given[0]), given[1]) for end in (min([least, *held]), max([most, *held])))
        return least, most

    def _settled(self, scores: Scores, limits: Interval, sweep: Sweep | None) -> Scores:
        """Within the `limits`, and with room for a rare reward that the weighted episodes happened to miss."""
        if math.isfinite(scores.estimate):
            scores = replace(scores, estimate=min(max(scores.estimate, limits[0]), limits[1]))
        if self._outcomes is None:
            return scores
        effective = effective_episodes(sweep) if sweep else self._starting
        return scores.allowing_unseen(self._outcomes, min(effective, self._starting), self.sweep.request.confidence)

    @cached_property
    def _starting(self) -> float:
        """How many equally weighted episodes the starts are worth."""
        run = self.sweep.run
        return run.count**2 / float(run.total(self.sweep.starts.square().sum()))

    @cached_property
    def _outcomes(self) -> Interval | None:
        """0 and the largest reward, if they begin at 0. If none was ever earned, only the user knows its size."""
        request, run = self.sweep.request, self.sweep.run
        extremes = run.group.gather(torch.stack(run.episodes.rewards.aminmax()).double())
        least, most = float(extremes.min()), float(extremes.max())
        if least == most == 0:
            least, most = request.reward_range or request.return_range or UNLIMITED
        return (least, most) if 0 in (least, most) and math.isfinite(most - least) else None


def effective_episodes(sweep: Sweep) -> float:
    """The harmonic mean of the levels' effective sample sizes, each by its share of the target's steps."""
    trace = sweep.trace
    shares = trace.mass.abs() * trace.discounts
    return float((shares.sum() / (shares / trace.effective_sample_size().clamp(min=1)).sum()).nan_to_num(1.0))
