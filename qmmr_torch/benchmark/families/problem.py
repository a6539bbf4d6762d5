"""What every family returns, and the random draws that they share."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.random import Generator

from qmmr_torch import Episodes

Columns = dict[str, np.ndarray]
T = TypeVar("T")


@dataclass(frozen=True)
class Truth:
    """What rollouts tell of a problem.

    Attributes:
        value: the target's expected return.
        error: the standard error of `value`.
        logged_value: the logging policy's expected return.
        deviation: the standard deviation of the logging policy's returns, by which errors are divided.
        covered: whether the logs can tell the target's value. If not, a result should not be marked reliable.
        kinds: what sort of problem it is, by aspect, as in {"columns": "skewed", "actions": "dose"}.
    """

    value: float
    error: float
    logged_value: float
    deviation: float
    covered: bool
    kinds: dict[str, str]


@dataclass(frozen=True)
class Problem:
    """`evaluate(logs, target, **options)` should give `truth.value`.

    Attributes:
        measure: runs the rollouts, which cost more than the logs do.
        table: the columns that `logs` were loaded from, for estimators of other libraries.
        revealed: the same episodes and target with the true state in plain columns, where the logs hide it.
    """

    logs: Episodes
    target: Any
    options: dict[str, Any]
    measure: Callable[[], Truth]
    table: Columns | None = None
    revealed: "Problem | None" = None

    @cached_property
    def truth(self) -> Truth:
        return self.measure()


@dataclass(frozen=True)
class Seed:
    """A problem's number, with a separate stream for each purpose, so that larger logs are of the same world."""

    family: str
    number: int
    scale: int = 1

    @property
    def covered(self) -> bool:
        return self.number % 6 != 5

    def stream(self, purpose: str) -> Generator:
        return np.random.default_rng([zlib.crc32(f"{self.family} {purpose}".encode()), self.number])

    def in_turn(self, choices: Sequence[T]) -> T:
        """Every short range of seeds has all of these. Their number must share no factor with 6."""
        return choices[self.number % len(choices)]


def pick(random: Generator, choices: Sequence[T]) -> T:
    return choices[int(random.integers(len(choices)))]


def log_uniform(random: Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def count_between(random: Generator, low: int, high: int) -> int:
    """Log-uniform, so that most are small."""
    return round(log_uniform(random, low, high))


def sigmoid(values: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(values / 2)


def softmax(logits: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """[actions, rows]. With probability `floor`, the action is uniform."""
    weights = np.exp(logits - logits.max(0))
    return (1 - floor) * weights / weights.sum(0) + floor / len(logits)


def greedy(chosen: np.ndarray, actions: int, floor: float = 0.0) -> np.ndarray:
    """[actions, rows], for one action a row. With probability `floor`, the action is uniform."""
    return (1 - floor) * (np.arange(actions)[:, None] == chosen) + floor / actions


def sample(random: Generator, chances: np.ndarray) -> np.ndarray:
    """An action for each row, from [actions, rows]."""
    return (random.random(chances.shape[1]) >= chances[:-1].cumsum(0)).sum(0)


def without(chances: np.ndarray, action: int, rows: np.ndarray) -> np.ndarray:
    """The probabilities of a policy that never takes `action` in `rows`."""
    allowed = chances.copy()
    allowed[action, rows] = 0
    return allowed / allowed.sum(0)


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std() / math.sqrt(len(values)))
