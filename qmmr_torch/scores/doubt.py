"""The doubt about an estimate as a few numbers: to store it, and to say how it would shrink with more episodes."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qmmr_torch.scores.interval import Interval
from qmmr_torch.scores.noise import Noise
from qmmr_torch.scores.scores import Scores

_HALVINGS = 40
_MOST_GROWTH = 1e12


@dataclass(frozen=True)
class Doubt:
    """The fields of `Scores` and of their `Noise`, less the estimate and each episode's term."""

    standard_error: float
    freedom: float
    units: int
    skewness: float = 0.0
    bias: float = 0.0
    bias_deviation: float = 0.0
    left_out: float = 0.0

    @staticmethod
    def of(scores: Scores) -> "Doubt":
        noise = scores.noise
        own = scores.bias, scores.bias_deviation, scores.left_out
        return Doubt(noise.standard_error, float(noise.freedom), noise.units, noise.skewness, *own)

    @staticmethod
    def behind(ends: Interval, standard_error: float, units: int, confidence: float) -> "Doubt":
        """That of an interval of which little else is known: what the noise does not explain is doubt about bias."""
        per_deviation = Doubt(1.0, units - 1.0, units).half_width(confidence)
        deviation = (ends[1] - ends[0]) / 2 / per_deviation
        beyond = math.sqrt(max(deviation - standard_error, 0.0) * (deviation + standard_error))
        return Doubt(standard_error, units - 1.0, units, bias_deviation=beyond)

    def scores(self, estimate: float, deviations: Tensor) -> Scores:
        noise = Noise(deviations, self.standard_error, self.freedom, self.units, self.skewness)
        return Scores(estimate, noise, self.bias, self.bias_deviation, self.left_out)

    def half_width(self, confidence: float) -> float:
        low, high = self.scores(0.0, torch.empty(0, device="cpu")).interval(confidence)
        return (high - low) / 2

    def grown(self, factor: float, lasting_bias: bool) -> "Doubt":
        """With `factor` times the episodes. All but what is left out falls with its root, unless the bias lasts."""
        root = math.sqrt(factor)
        bias = 1.0 if lasting_bias else root
        return replace(
            self,
            standard_error=self.standard_error / root,
            freedom=self.freedom * factor,
            skewness=max(-1.0, min(self.skewness / root, 1.0)),
            bias=self.bias / bias,
            bias_deviation=self.bias_deviation / bias,
        )

    def growth_for(self, half_width: float, confidence: float, lasting_bias: bool = False) -> float | None:
        """How many times the episodes make the interval this narrow. None if no number does."""
        few, many = 1 / _MOST_GROWTH, _MOST_GROWTH
        if not self.grown(many, lasting_bias).half_width(confidence) <= half_width:
            return None
        for _ in range(_HALVINGS):
            factor = math.sqrt(few * many)
            enough = self.grown(factor, lasting_bias).half_width(confidence) <= half_width
            few, many = (few, factor) if enough else (factor, many)
        return many
