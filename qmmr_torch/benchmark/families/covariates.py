"""The columns of a one-step table. Each is a function of a standard normal, so that columns can be correlated."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.random import Generator

from qmmr_torch.benchmark.families.problem import count_between, log_uniform, pick, sigmoid


@dataclass(frozen=True)
class Covariate:
    """A column.

    Attributes:
        values: from standard normals to the column's numbers, or to a category's codes.
        score: from those to what the policies and the outcome depend on, of about mean 0 and deviation 1.
        labels: a category's, as logged and in sorted order.
    """

    values: Callable[[Generator, np.ndarray], np.ndarray]
    score: Callable[[np.ndarray], np.ndarray]
    labels: np.ndarray | None = None

    def written(self, values: np.ndarray) -> np.ndarray:
        return values if self.labels is None else self.labels[values]

    def read(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray(cells, float) if self.labels is None else codes_of(self.labels, cells)


def codes_of(labels: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each cell's place among sorted labels."""
    cells = np.asarray(cells, str) if labels.dtype.kind == "U" else cells
    return np.searchsorted(labels, cells).clip(max=len(labels) - 1)


def draw_labels(random: Generator, count: int) -> np.ndarray:
    """Text, or less often whole numbers, which a user has to declare as categorical."""
    return np.array([f"c{code:03}" for code in range(count)]) if random.random() < 0.7 else np.arange(count)


def normal(random: Generator) -> Covariate:
    unit = log_uniform(random, 0.01, 1000)
    center = unit * pick(random, (0, 3, 20))
    return Covariate(lambda _, z: center + unit * z, lambda x: (x - center) / unit)


def skewed(random: Generator) -> Covariate:
    """Log-normal amounts. Either their logarithm matters, or their square root."""
    unit, tail, by_root = log_uniform(random, 0.1, 10_000), random.uniform(0.7, 1.8), random.random() < 0.4
    mean = np.exp(tail**2 / 8)
    spread = mean * np.sqrt(np.expm1(tail**2 / 4))

    def score(x: np.ndarray) -> np.ndarray:
        ratio = np.maximum(x / unit, 1e-9)
        return np.minimum((np.sqrt(ratio) - mean) / spread, 4) if by_root else np.log(ratio) / tail

    return Covariate(lambda _, z: unit * np.exp(tail * z), score)


def binary(random: Generator) -> Covariate:
    share = random.uniform(0.1, 0.6)
    cut, spread = NormalDist().inv_cdf(share), np.sqrt(share * (1 - share))
    return Covariate(lambda _, z: 1 * (z < cut), lambda x: (x - share) / spread)


def counts(random: Generator) -> Covariate:
    rate = log_uniform(random, 1, 20)
    mean, spread = np.sqrt(rate), np.sqrt(0.3 + rate / 16)
    return Covariate(lambda g, z: g.poisson(rate * np.exp(z / 2)), lambda x: (np.sqrt(np.abs(x)) - mean) / spread)


def missing(random: Generator) -> Covariate:
    """A measurement that is more often absent where it would be low. Its absence matters by itself."""
    whole, odds, absent = pick(random, (normal, skewed))(random), random.uniform(-2, -0.3), random.uniform(-1.5, 1.5)

    def values(g: Generator, z: np.ndarray) -> np.ndarray:
        return np.where(g.random(len(z)) < sigmoid(odds - 0.7 * z), np.nan, whole.values(g, z))

    return Covariate(values, lambda x: np.where(np.isnan(x), absent, whole.score(x)))


def category(random: Generator, fewest: int = 3, most: int = 12) -> Covariate:
    """Labels in no order, from equally frequent to Zipf's law."""
    count = count_between(random, fewest, most)
    shares = np.arange(1, count + 1) ** -random.uniform(0, 1)
    cuts = np.array([NormalDist().inv_cdf(each) for each in shares.cumsum()[:-1] / shares.sum()])
    order, worth = random.permutation(count), random.normal(size=count)
    worth = (worth - worth.mean()) / worth.std()
    return Covariate(lambda _, z: order[np.searchsorted(cuts, z)], worth.__getitem__, draw_labels(random, count))


KINDS: dict[str, Callable[[Generator], Covariate]] = {
    "normal": normal,
    "skewed": skewed,
    "binary": binary,
    "missing": missing,
    "categories": lambda random: category(random, 20, 300),
}
ORDINARY: tuple[Callable[[Generator], Covariate], ...] = (normal, normal, normal, skewed, binary, counts, category)
