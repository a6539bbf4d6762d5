"""An estimate with all that its interval needs."""

from dataclasses import dataclass

from qmmr_torch.scores.interval import interval
from qmmr_torch.scores.noise import Noise


@dataclass(frozen=True)
class Scores:
    estimate: float
    noise: Noise
    bias: float = 0.0  # a guess at the estimate minus the truth
    bias_deviation: float = 0.0  # how far off that guess may be, as a standard deviation
    left_out: float = 0.0  # a further error that is bounded for certain

    def interval(self, confidence: float) -> tuple[float, float]:
        return interval(self.estimate, self.noise, self.bias, self.bias_deviation, confidence, self.left_out)
