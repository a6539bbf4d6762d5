"""Small worlds that can be drawn. A state is [entries, rows] of whole pixels, so that it can be read back exactly."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator

_MOVES = np.array([[0, 0, -1, 1], [-1, 1, 0, 0]])  # [axes, actions]


class Scene(ABC):
    """Each entry of its state is from 0 to `span`. The last action raises the first entry.

    Attributes:
        channels_first: whether its images are logged as [channels, height, width].
    """

    channels_first = False

    def __init__(self, random: Generator, size: int) -> None:
        self.size, self.sprite = size, size // 10 + int(random.integers(2))
        self.span, self.jitter = size - self.sprite, random.uniform(0.03, 0.08)

    @abstractmethod
    def start(self, random: Generator, count: int) -> np.ndarray: ...

    @abstractmethod
    def step(self, random: Generator, states: np.ndarray, actions: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def tastes(self, states: np.ndarray) -> np.ndarray:
        """[actions, rows]: how good each action is, from about -1 to 1."""

    @abstractmethod
    def signal(self, states: np.ndarray) -> np.ndarray:
        """How good each state is, with a deviation of about 1."""

    def lit(self, states: np.ndarray) -> np.ndarray:
        """[rows, channels, height, width]: the pixels that show the state. By default a square for each pair."""
        offsets = np.arange(self.size) - states.T[:, :, None]
        inside = (offsets >= 0) & (offsets < self.sprite)
        return inside[:, 0::2, :, None] & inside[:, 1::2, None, :]

    def read(self, lit: np.ndarray) -> np.ndarray:
        """The inverse of `lit`."""
        return np.stack([lit[:, channel].any(axis).argmax(1) for channel in range(2) for axis in (2, 1)])

    def scaled(self, states: np.ndarray) -> np.ndarray:
        return 2 * states / self.span - 1

    def _near(self, random: Generator, places: np.ndarray, noise: float) -> np.ndarray:
        """The pixels nearest to scaled `places`, after some noise."""
        return np.rint((places + noise * random.normal(size=places.shape) + 1).clip(0, 2) * self.span / 2)


class Chase(Scene):
    """A red square walks to a green one, which stays."""

    def start(self, random: Generator, count: int) -> np.ndarray:
        return self._near(random, random.uniform(-1, 1, (4, count)), 0)

    def step(self, random: Generator, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        moved = self._near(random, self.scaled(states[:2]) + 0.25 * _MOVES[:, actions], self.jitter)
        return np.concatenate([moved, states[2:]])

    def tastes(self, states: np.ndarray) -> np.ndarray:
        return _MOVES.T @ np.tanh(4 * (states[2:] - states[:2]) / self.span)

    def signal(self, states: np.ndarray) -> np.ndarray:
        return 2 - 4 * np.linalg.norm(states[2:] - states[:2], axis=0) / self.span

    def lit(self, states: np.ndarray) -> np.ndarray:
        return np.pad(super().lit(states), ((0, 0), (0, 1), (0, 0), (0, 0)))


class Tanks(Scene):
    """Two grey bars drain, and one may be filled at each step. Both are best half full."""

    _FILLS = np.array([[0, 0, 1], [0, 1, 0]])

    def start(self, random: Generator, count: int) -> np.ndarray:
        return self._near(random, random.uniform(-0.8, 0.8, (2, count)), 0)

    def step(self, random: Generator, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._near(random, self.scaled(states) + 0.45 * self._FILLS[:, actions] - 0.15, self.jitter)

    def tastes(self, states: np.ndarray) -> np.ndarray:
        return -self._FILLS.T @ np.tanh(3 * self.scaled(states))

    def signal(self, states: np.ndarray) -> np.ndarray:
        return 2 - 2 * np.abs(self.scaled(states)).sum(0)

    def lit(self, states: np.ndarray) -> np.ndarray:
        lit = np.zeros((states.shape[1], 1, self.size, self.size), bool)
        for levels, left in zip(states, self._lefts, strict=True):
            lit[:, 0, :, left : left + self.sprite] = (np.arange(self.size)[::-1] < levels[:, None])[:, :, None]
        return lit

    def read(self, lit: np.ndarray) -> np.ndarray:
        return np.stack([lit[:, 0, :, left].sum(1) for left in self._lefts])

    @property
    def _lefts(self) -> tuple[int, int]:
        return self.size // 4, 2 * self.size // 3


class Puck(Scene):
    """A sliding square is pushed to the middle. Its speed shows only between two frames, which are the channels."""

    channels_first = True

    def start(self, random: Generator, count: int) -> np.ndarray:
        places = random.uniform(-0.7, 0.7, (2, count))
        return np.concatenate([self._near(random, places, 0), self._near(random, places, 0.12)])

    def step(self, random: Generator, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        now, before = np.split(self.scaled(states), 2)
        moved = self._near(random, now + 0.85 * (now - before) + 0.12 * _MOVES[:, actions], self.jitter / 2)
        return np.concatenate([moved, states[:2]])

    def tastes(self, states: np.ndarray) -> np.ndarray:
        now, before = np.split(self.scaled(states), 2)
        return -_MOVES.T @ np.tanh(1.5 * now + 4 * (now - before))

    def signal(self, states: np.ndarray) -> np.ndarray:
        return 2 - 3 * np.linalg.norm(self.scaled(states[:2]), axis=0)


SCENES: dict[str, type[Scene]] = {"chase": Chase, "tanks": Tanks, "puck": Puck}
