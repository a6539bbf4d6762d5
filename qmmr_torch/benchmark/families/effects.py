"""Random functions of a few columns, and the noise that turns such a signal into a reward."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from qmmr_torch.benchmark.families.problem import Truth, log_uniform, mean_and_error, pick, sigmoid

Term = Callable[[np.ndarray], np.ndarray]
"""From scores [columns, rows], each of about mean 0 and deviation 1, to [rows]."""

SHAPES = ("linear", "bends", "thresholds", "products")
_BENDS: tuple[Term, ...] = (
    np.abs,
    np.square,
    lambda x: np.sin(1.7 * x),
    lambda x: np.maximum(x, 0),
    lambda x: np.exp(-(x**2)),
    lambda x: np.tanh(3 * x),
)


def draw_term(random: Generator, shape: str, column: int, others: Sequence[int], pilot: np.ndarray) -> Term:
    """A function of `column`, of mean 0 and deviation 1 on the scores `pilot`. A product also takes one of `others`."""
    shape = pick(random, SHAPES) if shape == "mixed" else shape
    other, bend = pick(random, [each for each in others if each != column]), pick(random, _BENDS)
    knot, cut = random.uniform(-0.5, 0.5), np.quantile(pilot[column], random.uniform(0.25, 0.75))
    shapes: dict[str, Term] = {
        "linear": lambda scores: scores[column],
        "bends": lambda scores: bend(scores[column] - knot),
        "thresholds": lambda scores: 1.0 * (scores[column] > cut),
        "products": lambda scores: scores[column] * scores[other],
    }
    raw = shapes[shape] if shapes[shape](pilot).std() > 0.05 else shapes["linear"]  # a cut above a binary column's 1
    center, spread, sign = raw(pilot).mean(), raw(pilot).std(), pick(random, (-1, 1))
    return lambda scores: sign * np.clip((raw(scores) - center) / spread, -6, 6)


@dataclass(frozen=True)
class Reward:
    """A reward whose mean rises with a signal of about deviation 1.

    Attributes:
        kind: "normal"; "uneven", whose noise grows with the signal; "heavy-tailed"; or "binary".
        noise: the noise's deviation, in units of the signal.
        base: the mean at a signal of 0, in units of the signal. For a binary reward, its log-odds.
        unit: what the signal's 1 is worth.
    """

    kind: str
    noise: float
    base: float
    unit: float

    @staticmethod
    def drawn(random: Generator, kind: str) -> "Reward":
        noise, unit = log_uniform(random, 0.3, 1.5), log_uniform(random, 0.1, 100)
        return Reward(kind, noise, random.uniform(-2, 0.5) if kind == "binary" else pick(random, (0, 1, 5)), unit)

    def mean(self, signal: np.ndarray) -> np.ndarray:
        return sigmoid(self.base + signal) if self.kind == "binary" else self.unit * (self.base + signal)

    def variance(self, signal: np.ndarray) -> np.ndarray:
        if self.kind == "binary":
            return self.mean(signal) * (1 - self.mean(signal))
        factor = 2 * sigmoid(1.5 * signal) if self.kind == "uneven" else np.ones_like(signal)
        return (self.unit * self.noise * factor) ** 2

    def sample(self, random: Generator, signal: np.ndarray) -> np.ndarray:
        if self.kind == "binary":
            return 1.0 * (random.random(len(signal)) < self.mean(signal))
        noise = random.normal(size=len(signal))
        if self.kind == "heavy-tailed":  # log-normal, with mean 0 and variance 1
            noise = (np.exp(1.3 * noise - 1.3**2 / 2) - 1) / np.sqrt(np.expm1(1.3**2))
        return self.mean(signal) + np.sqrt(self.variance(signal)) * noise

    def truth(self, chosen: np.ndarray, logged: np.ndarray, covered: bool, kinds: dict[str, str]) -> Truth:
        """From the signals, [steps, rollouts], under the target and under the logging policy."""
        means = self.mean(logged).sum(0)
        deviation = float(np.sqrt(means.var() + self.variance(logged).sum(0).mean()))
        return Truth(*mean_and_error(self.mean(chosen).sum(0)), float(means.mean()), deviation, covered, kinds)
