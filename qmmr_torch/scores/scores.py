"""An estimate with all that its interval needs, and the differences and ratios of two on the same logs."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qmmr_torch.scores.interval import UNLIMITED, Interval, interval, normal_quantile, within
from qmmr_torch.scores.noise import Noise, Sample

_RATIO_ROUNDS = 6


@dataclass(frozen=True)
class Scores:
    estimate: float
    noise: Noise
    bias: float = 0.0  # a guess at the estimate minus the truth
    bias_deviation: float = 0.0  # how far off that guess may be, as a standard deviation
    left_out: float = 0.0  # a further error that is bounded for certain

    def interval(self, confidence: float, limits: Interval = UNLIMITED) -> Interval:
        ends = interval(self.estimate, self.noise, self.bias, self.bias_deviation, confidence, self.left_out)
        return within(ends, self.estimate, limits)

    @property
    def deviation(self) -> float:
        """Of the estimate less its bias, from the truth."""
        return math.hypot(self.noise.standard_error, self.bias_deviation)

    def minus(self, other: "Scores", run: Sample, apart: float = 1.0, times: float = 1.0) -> "Scores":
        """This less `times` the other, episode by episode.

        Weights that are alike make like errors, so the two doubts about bias cancel but for the share `apart`. They
        cannot cancel further than the smaller of them goes.
        """
        deviations = self.noise.deviations - times * other.noise.deviations.to(self.noise.deviations.device)
        own, others = self.bias_deviation, abs(times) * other.bias_deviation
        return Scores(
            self.estimate - times * other.estimate,
            Noise.over(run, deviations * run.count),
            self.bias - times * other.bias,
            max(apart * math.hypot(own, others), abs(own - others)),
            (self.left_out + abs(times) * other.left_out) * (apart > 0),
        )

    def allowing_unseen(self, outcomes: Interval, effective: float, confidence: float) -> "Scores":
        """For a chance of one of two `outcomes`: so many `effective` episodes can miss a rare one altogether.

        The terms then show no noise at all, so the doubt is raised until the interval reaches that chance.
        """
        least, most = outcomes
        chance = min(-math.log((1 - confidence) / 2) / max(effective, 1.0), 0.5)
        needed = chance * (most - least) - min(abs(self.estimate - least), abs(most - self.estimate))
        lacking = (max(needed, 0.0) / normal_quantile(confidence)) ** 2 - self.deviation**2
        return replace(self, bias_deviation=math.sqrt(self.bias_deviation**2 + lacking)) if lacking > 0 else self


def weights_apart(run: Sample, one: Tensor, other: Tensor, lengths: Tensor) -> float:
    """0 for equal weights [rows, episodes], and 1 for those that depart from even weights in unrelated ways.

    Even weights have no bias, so what two sets share by being nearly even says nothing of shared errors.
    """
    if one.shape != other.shape:
        return 1.0
    logged = torch.arange(len(one), device=one.device)[:, None] < lengths.to(one.device)
    even, other = logged * run.start_weights()[:, 0].to(one), other.to(one)
    totals = run.total(torch.stack([each.sum(1) for each in (one, other, even)]))
    first, second = (totals[:2] / totals[2]).nan_to_num(0.0, 0.0, 0.0)[..., None]
    gaps = one - other, one - first * even, other - second * even
    gap, *departures = run.total(torch.stack([each.square().sum() for each in gaps])).tolist()
    return math.sqrt(gap / sum(departures)) if gap < sum(departures) else float(gap != 0)


def relative(run: Sample, gain: Scores, base: Scores, confidence: float) -> tuple[float, Interval] | None:
    """`gain` as a share of the size of `base`, with Fieller's interval. None if `base` may be near 0."""
    low, high = base.interval(confidence)
    size, sign = abs(base.estimate), math.copysign(1.0, base.estimate)
    if not (math.isfinite(gain.estimate) and min(sign * low, sign * high) > size / 2):
        return None

    def end(side: int) -> float:
        """The share at which the interval of gain − share · size ends at 0."""
        share = gain.estimate / size
        for _ in range(_RATIO_ROUNDS):
            share += gain.minus(base, run, times=sign * share).interval(confidence)[side] / size
        return share

    return gain.estimate / size, (end(0), end(1))
