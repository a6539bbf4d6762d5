"""Targets with memory. Each decides whether to call, and `seen` is [columns, rows], with health in the first column."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.random import Generator

from qmmr_torch.benchmark.families.problem import sigmoid


class Rule(ABC):
    """Its memory is [size, rows], and starts at 0.

    Attributes:
        named: whether a user would write it with `Named`, and not with `Recurrent`.
    """

    size, named = 1, True

    @abstractmethod
    def __init__(self, random: Generator, horizon: int) -> None: ...

    @abstractmethod
    def remember(self, memory: np.ndarray, seen: np.ndarray, calls: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def trace(self, memory: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """From about -1 to 1: how much the past speaks for a call."""

    def calls(self, memory: np.ndarray, seen: np.ndarray, cut: float) -> np.ndarray:
        return seen[0] - 1.5 * self.trace(memory, seen) < cut


class Counter(Rule):
    """At most so many calls."""

    def __init__(self, random: Generator, horizon: int) -> None:
        self.most = max(1, round(horizon * random.uniform(0.2, 0.4)))

    def remember(self, memory: np.ndarray, seen: np.ndarray, calls: np.ndarray) -> np.ndarray:
        return memory + calls

    def trace(self, memory: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return np.tanh(1 - 1.5 * memory[0] / self.most)

    def calls(self, memory: np.ndarray, seen: np.ndarray, cut: float) -> np.ndarray:
        return (seen[0] < cut) & (memory[0] < self.most)


class CoolingOff(Rule):
    """No call for some steps after one. The memory counts them down."""

    def __init__(self, random: Generator, horizon: int) -> None:
        self.pause = int(random.integers(1, 4))

    def remember(self, memory: np.ndarray, seen: np.ndarray, calls: np.ndarray) -> np.ndarray:
        return np.where(calls, self.pause, np.maximum(memory - 1, 0))

    def trace(self, memory: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return 0.5 - 1.5 * memory[0] / self.pause

    def calls(self, memory: np.ndarray, seen: np.ndarray, cut: float) -> np.ndarray:
        return (seen[0] < cut) & (memory[0] == 0)


class FrameStack(Rule):
    """The first two columns at the last few steps, newest first. It calls where health has been falling."""

    named = False

    def __init__(self, random: Generator, horizon: int) -> None:
        self.size, self.second = 2 * int(random.integers(1, 4)), random.uniform(-1, 1)

    def remember(self, memory: np.ndarray, seen: np.ndarray, calls: np.ndarray) -> np.ndarray:
        return np.concatenate([seen[:2], memory[:-2]])

    def trace(self, memory: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return np.tanh(2 * (memory[::2].mean(0) - seen[0]) + self.second * (memory[-1] - seen[1]))


class GRU(Rule):
    """A gated recurrent unit with random weights, on the first two columns and the action."""

    named = False

    def __init__(self, random: Generator, horizon: int) -> None:
        self.size = int(random.integers(3, 9))
        self.inward = random.normal(0, 0.8, (3, self.size, 3))
        self.around = random.normal(0, self.size**-0.5, (3, self.size, self.size))
        self.outward = random.normal(0, 3 * self.size**-0.5, self.size)

    def remember(self, memory: np.ndarray, seen: np.ndarray, calls: np.ndarray) -> np.ndarray:
        new, old = self.inward @ np.vstack([seen[:2], 2 * calls - 1]), self.around @ memory
        reset, keep = sigmoid(new[:2] + old[:2])
        return keep * memory + (1 - keep) * np.tanh(new[2] + reset * old[2])

    def trace(self, memory: np.ndarray, seen: np.ndarray) -> np.ndarray:
        return np.tanh(self.outward @ memory)


RULES: dict[str, type[Rule]] = {"counter": Counter, "cooling-off": CoolingOff, "frame stack": FrameStack, "GRU": GRU}
