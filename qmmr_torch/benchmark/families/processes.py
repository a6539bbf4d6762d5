"""The columns of records: each moves from step to step in its own way, and has values that a rule can name."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator

from qmmr_torch.benchmark.families.covariates import codes_of, draw_labels
from qmmr_torch.benchmark.families.problem import count_between, log_uniform, pick, sigmoid


class Process(ABC):
    """A column whose values are as the logs show them, but for a category's, which are places among `labels`."""

    labels: np.ndarray | None = None

    @abstractmethod
    def __init__(self, random: Generator, horizon: int) -> None: ...

    @abstractmethod
    def start(self, random: Generator, count: int) -> np.ndarray: ...

    @abstractmethod
    def step(self, random: Generator, values: np.ndarray, push: np.ndarray) -> np.ndarray:
        """The next values, under a push of about -1 to 1 from the action and the other columns."""

    @abstractmethod
    def score(self, values: np.ndarray) -> np.ndarray:
        """What rewards and other columns depend on, of about mean 0 and deviation 1."""

    def named(self, values: np.ndarray) -> np.ndarray:
        """Whether these are among the values that a rule singles out."""
        return self.score(values) > 0

    def written(self, values: np.ndarray) -> np.ndarray:
        return values if self.labels is None else self.labels[values]

    def read(self, cells: np.ndarray) -> np.ndarray:
        return np.asarray(cells, float) if self.labels is None else codes_of(self.labels, cells)


class Smooth(Process):
    """An autoregression. A steady push of 1 moves it by about one deviation within the horizon."""

    def __init__(self, random: Generator, horizon: int) -> None:
        self.keep, self.unit = 1 - log_uniform(random, 0.04, 0.4), log_uniform(random, 0.1, 100)
        self.center = self.unit * pick(random, (0, 5))
        self.reach = random.uniform(0.7, 1.2) * (1 - self.keep) / (1 - self.keep**horizon)

    def start(self, random: Generator, count: int) -> np.ndarray:
        return self.center + self.unit * random.normal(size=count)

    def step(self, random: Generator, values: np.ndarray, push: np.ndarray) -> np.ndarray:
        noise = np.sqrt(1 - self.keep**2) * random.normal(size=len(values))
        return self.center + self.unit * (self.keep * self.score(values) + self.reach * push + noise)

    def score(self, values: np.ndarray) -> np.ndarray:
        return (values - self.center) / self.unit


class Grid(Process):
    """A few numbers, such as plans of 10, 50, 100 and 200, or ratings in halves. It moves to a neighbor or jumps."""

    def __init__(self, random: Generator, horizon: int) -> None:
        count = int(random.integers(3, 10))
        prices = np.sort(random.choice([5, 10, 20, 25, 50, 75, 100, 150, 200, 500, 1000], count, replace=False))
        self.levels = pick(random, (1.0 * prices, 1.0 * prices, 0.5 * np.arange(1, count + 1)))
        chosen = np.arange(count) >= count // 2
        self.chosen = self.levels[chosen if random.random() < 0.5 else random.permutation(chosen)]
        self.moves = random.uniform(0.1, 0.5)

    def start(self, random: Generator, count: int) -> np.ndarray:
        return random.choice(self.levels, count)

    def step(self, random: Generator, values: np.ndarray, push: np.ndarray) -> np.ndarray:
        moves, up = random.random((2, len(values)))
        places = np.searchsorted(self.levels, values) + (moves < self.moves) * np.where(up < sigmoid(push), 1, -1)
        return np.where(moves > 0.95, self.start(random, len(values)), self.levels.take(places, mode="clip"))

    def score(self, values: np.ndarray) -> np.ndarray:
        return 3 * np.searchsorted(self.levels, values) / (len(self.levels) - 1) - 1.5

    def named(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self.chosen)


class Bounded(Process):
    """A backlog that is often exactly 0, or a tank that is often exactly empty or full."""

    def __init__(self, random: Generator, horizon: int) -> None:
        self.unit, self.noise = float(pick(random, (1, 10, 50))), random.uniform(0.4, 0.8)
        self.top = self.unit * pick(random, (1.0, 2.0, np.inf))
        self.bound = self.top if self.top == self.unit else 0.0

    def start(self, random: Generator, count: int) -> np.ndarray:
        return np.clip(self.unit * random.normal(0.3, 1, count), 0, self.top)

    def step(self, random: Generator, values: np.ndarray, push: np.ndarray) -> np.ndarray:
        change = self.noise * (0.35 * push + random.normal(size=len(values))) + (0.1 if self.bound else -0.1)
        return np.clip(0.9 * values + self.unit * change, 0, self.top)

    def score(self, values: np.ndarray) -> np.ndarray:
        return (values / self.unit - 0.5) / 0.6

    def named(self, values: np.ndarray) -> np.ndarray:
        return values == self.bound


class Codes(Process):
    """Labels in no order. The push decides which of two others a label leads to."""

    def __init__(self, random: Generator, horizon: int) -> None:
        count = count_between(random, 8, 80)
        self.labels, self.worth = draw_labels(random, count), random.permutation(np.linspace(-1.7, 1.7, count))
        self.leads = np.stack([random.permutation(count), random.permutation(count)])
        self.jumps = random.uniform(0.1, 0.3)

    def start(self, random: Generator, count: int) -> np.ndarray:
        return random.integers(len(self.worth), size=count)

    def step(self, random: Generator, values: np.ndarray, push: np.ndarray) -> np.ndarray:
        jumps, turns = random.random((2, len(values)))
        following = self.leads[1 * (turns < sigmoid(4 * push)), values]
        return np.where(jumps < self.jumps, self.start(random, len(values)), following)

    def score(self, values: np.ndarray) -> np.ndarray:
        return self.worth[values]

    def named(self, values: np.ndarray) -> np.ndarray:
        return (self.worth[self.leads[1]] > self.worth[self.leads[0]])[values]


class Counts(Process):
    """Open cases: each stays with some probability, and new ones arrive. A rule names a number, or multiples."""

    def __init__(self, random: Generator, horizon: int) -> None:
        self.mean, self.keep = log_uniform(random, 0.7, 40), random.uniform(0.4, 0.85)
        self.multiple = pick(random, (0, 0, 2, 3))

    def start(self, random: Generator, count: int) -> np.ndarray:
        return random.poisson(self.mean, count)

    def step(self, random: Generator, values: np.ndarray, push: np.ndarray) -> np.ndarray:
        arrivals = self.mean * (1 - self.keep) * np.exp(0.7 * push / np.sqrt(1 + self.mean))
        return random.binomial(values, self.keep) + random.poisson(arrivals)

    def score(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / np.sqrt(self.mean)

    def named(self, values: np.ndarray) -> np.ndarray:
        if self.mean < 1.5:
            return values == 0
        return values % self.multiple == 0 if self.multiple and self.mean < 10 else values >= round(self.mean)


class Calendar(Process):
    """A weekday, a month, an hour or a week of the year. It goes round whatever is done, and some days are special."""

    def __init__(self, random: Generator, horizon: int) -> None:
        self.period, self.phase = pick(random, (7, 12, 24, 52)), random.uniform(0, 2 * np.pi)
        days = np.arange(1, self.period + 1)
        self.special = pick(random, (days, random.permutation(days)))[-round(0.35 * self.period) :]

    def start(self, random: Generator, count: int) -> np.ndarray:
        return random.integers(1, self.period + 1, count)

    def step(self, random: Generator, values: np.ndarray, push: np.ndarray) -> np.ndarray:
        return values % self.period + 1

    def score(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(2) * np.sin(2 * np.pi * values / self.period + self.phase)

    def named(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self.special)


class TwoModes(Process):
    """A reading near one of two levels, with nothing between them."""

    def __init__(self, random: Generator, horizon: int) -> None:
        self.unit, self.jitter = log_uniform(random, 0.5, 50), log_uniform(random, 0.03, 0.2)
        self.center, self.stickiness = self.unit * pick(random, (0, 2)), random.uniform(0, 1.5)

    def start(self, random: Generator, count: int) -> np.ndarray:
        return self._reading(random, np.zeros(count))

    def step(self, random: Generator, values: np.ndarray, push: np.ndarray) -> np.ndarray:
        return self._reading(random, self.stickiness * np.sign(self.score(values)) + 1.5 * push)

    def score(self, values: np.ndarray) -> np.ndarray:
        return (values - self.center) / self.unit

    def _reading(self, random: Generator, odds: np.ndarray) -> np.ndarray:
        mode = np.where(random.random(len(odds)) < sigmoid(odds), 1, -1)
        return self.center + self.unit * (mode + self.jitter * random.normal(size=len(odds)))


KINDS: dict[str, type[Process]] = {
    "grid": Grid,
    "bounds": Bounded,
    "codes": Codes,
    "counts": Counts,
    "calendar": Calendar,
    "two modes": TwoModes,
    "noise": Smooth,  # among many columns that mean nothing
}
