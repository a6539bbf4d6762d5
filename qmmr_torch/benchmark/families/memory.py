"""Targets that are no function of the observation: they remember earlier steps, or change the logged dose."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.distributions import Categorical, Distribution, Normal

import qmmr_torch as qmmr
from qmmr_torch.benchmark.families.effects import SHAPES, Reward, draw_term
from qmmr_torch.benchmark.families.problem import (
    Columns,
    Problem,
    Seed,
    Truth,
    count_between,
    greedy,
    log_uniform,
    pick,
    sample,
    sigmoid,
)
from qmmr_torch.benchmark.families.rules import RULES

DOSE = "shifted dose"
ACTIONS = np.array(["abstain", "call"])  # in the order of their codes


def draw(seed: Seed) -> Problem:
    random, kind = seed.stream("world"), seed.in_turn([*RULES, DOSE])
    episodes, horizon = count_between(random, 300, 1500), count_between(random, 4, 12)
    choice = Doses(random, seed.covered) if kind == DOSE else Calls(random, kind, horizon, seed.covered)
    world = World(random, choice, horizon)
    table, memory = world.table(seed.stream("logs"), episodes * seed.scale)
    options, truth = {"horizon": horizon}, partial(world.truth, seed.stream("truth"), seed.covered)
    revealed = Problem(qmmr.load(table | memory), choice.revealed(), options, truth)
    return Problem(qmmr.load(table), choice.target(), options, truth, table, revealed)


@dataclass(frozen=True)
class Step:
    """One step of every episode. `seen` is [columns, rows], and `memory` is [entries, rows]."""

    seen: np.ndarray
    memory: np.ndarray
    actions: np.ndarray
    signal: np.ndarray


class World:
    """Two to six coupled autoregressions. An action's benefit is paid at once, and raises the first: health."""

    def __init__(self, random: Generator, choice: "Calls | Doses", horizon: int) -> None:
        self.choice, self.horizon, self.width = choice, horizon, int(random.integers(2, 7))
        self.keep = random.uniform(0.6, 0.9, (self.width, 1))
        self.coupling = random.normal(0, 0.1, (self.width, self.width)) * (1 - np.eye(self.width))
        self.term = draw_term(random, pick(random, SHAPES), 1, range(2), random.normal(size=(2, 4000)))
        self.reach, self.direct = random.uniform(0.2, 0.5), random.uniform(0.3, 1.0)
        self.reward = Reward.drawn(random, pick(random, ("normal", "normal", "binary")))

    def table(self, random: Generator, episodes: int) -> tuple[Columns, Columns]:
        """The logs, and the further columns that would hold the target's memory."""
        steps = list(self.run(random, episodes, logging=True))
        seen, memory = (np.hstack([getattr(step, name) for step in steps]) for name in ("seen", "memory"))
        times = np.arange(self.horizon).repeat(episodes)
        table = {
            "episode": np.tile(np.arange(episodes), self.horizon),
            "step": times,
            **{f"obs_x{place}": column for place, column in enumerate(seen)},
            "action": self.choice.written(np.concatenate([step.actions for step in steps])),
            "reward": self.reward.sample(random, np.concatenate([step.signal for step in steps])),
            "terminated": times == self.horizon - 1,
        }
        return table, {f"obs_y{place}": column for place, column in enumerate(memory)}

    def truth(self, random: Generator, covered: bool) -> Truth:
        chosen, logged = (
            np.stack([step.signal for step in self.run(random, count, logging)])
            for count, logging in ((100_000, False), (20_000, True))
        )
        return self.reward.truth(chosen, logged, covered, self.choice.kinds)

    def run(self, random: Generator, episodes: int, logging: bool) -> Iterator[Step]:
        seen, memory = random.normal(size=(self.width, episodes)), np.zeros((self.choice.size, episodes))
        for _ in range(self.horizon):
            actions = self.choice.logged(random, seen) if logging else self.choice.chosen(random, seen, memory)
            benefit, noise = self.choice.benefit(seen, memory, actions), random.normal(size=seen.shape)
            following = self.keep * seen + self.coupling @ np.tanh(seen) + np.sqrt(1 - self.keep**2) * noise
            following[0] += self.reach * benefit
            yield Step(seen, memory, actions, 0.5 * following[0] + 0.4 * self.term(following) + self.direct * benefit)
            seen, memory = following, self.choice.remember(memory, seen, actions)


class Calls:
    """A call helps at poor health. With partial observations its benefit also depends on what the target remembers.

    If the logs do not cover the target, they never call at the poorest health, where a call harms.
    """

    def __init__(self, random: Generator, kind: str, horizon: int, covered: bool) -> None:
        self.rule, observations = RULES[kind](random, horizon), pick(random, ("whole", "partial"))
        self.size, self.remember = self.rule.size, self.rule.remember
        self.hidden = random.uniform(0.6, 1.2) * (observations == "partial")
        self.odds, self.leanings = random.uniform(-1, -0.3), random.normal(0, 0.5, 2)
        self.cut, self.slips = random.uniform(-0.2, 0.6), pick(random, (0.0, 0.1, 0.2))
        self.untried_below = -np.inf if covered else -0.5
        self.kinds = {"target": kind, "observations": observations}

    def logged(self, random: Generator, seen: np.ndarray) -> np.ndarray:
        chances = (0.1 + 0.8 * sigmoid(self.odds + self.leanings @ seen[:2])) * (seen[0] > self.untried_below)
        return 1 * (random.random(len(chances)) < chances)

    def chosen(self, random: Generator, seen: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return sample(random, self._chances(seen, memory))

    def benefit(self, seen: np.ndarray, memory: np.ndarray, actions: np.ndarray) -> np.ndarray:
        worth = 0.2 - np.tanh(seen[0]) + self.hidden * self.rule.trace(memory, seen)
        return actions * (worth - 3 * (seen[0] < self.untried_below))

    def written(self, actions: np.ndarray) -> np.ndarray:
        return ACTIONS[actions]

    def target(self) -> Any:
        if self.rule.named:
            return qmmr.policies.Named(partial(self._by_name, "m"), memory={"m0": 0}, remember=self._remember_by_name)

        def act(seen: Tensor, memory: Tensor) -> Distribution:
            return Categorical(torch.from_numpy(self._chances(_columns(seen), _columns(memory)).T), validate_args=False)

        def remember(memory: Tensor, seen: Tensor, actions: Tensor) -> Tensor:
            return torch.from_numpy(self.remember(_columns(memory), _columns(seen), _columns(actions)[0]).T)

        return qmmr.policies.Recurrent(act, np.zeros(self.size), remember)

    def revealed(self) -> Any:
        return qmmr.policies.Named(partial(self._by_name, "obs_y"))

    def _by_name(self, prefix: str, cells: Columns) -> Columns:
        chances = self._chances(_stacked(cells, "obs_x", 2), _stacked(cells, prefix, self.size))
        return dict(zip(ACTIONS.tolist(), chances, strict=True))

    def _remember_by_name(self, cells: Columns, action: np.ndarray) -> Columns:
        return {"m0": self.remember(cells["m0"], _stacked(cells, "obs_x", 2), 1 * (action == ACTIONS[1]))}

    def _chances(self, seen: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return greedy(1 * self.rule.calls(memory, seen, self.cut), 2, self.slips)


class Doses:
    """The target multiplies each dose that the logging policy would give. Its peer is told the doses' distribution.

    If the logs do not cover it, it raises them by four deviations, and doses so high harm.
    """

    size, USUAL = 0, 6.0  # doses are in deviations of the logging policy's noise

    def __init__(self, random: Generator, covered: bool) -> None:
        self.unit, self.leanings = log_uniform(random, 0.5, 200), random.normal(0, 0.5, 2)
        shift = pick(random, (-1, 1)) * random.uniform(0.3, 0.8) if covered else 4.0
        self.factor, self.best = 1 + shift / self.USUAL, self.USUAL + pick(random, (-1, 1)) * random.uniform(0.5, 1.5)
        self.kinds = {"target": DOSE, "observations": "whole"}

    def logged(self, random: Generator, seen: np.ndarray) -> np.ndarray:
        return self._usual(seen) + random.normal(size=seen.shape[1])

    def chosen(self, random: Generator, seen: np.ndarray, memory: np.ndarray) -> np.ndarray:
        return self.factor * self.logged(random, seen)

    def remember(self, memory: np.ndarray, seen: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return memory

    def benefit(self, seen: np.ndarray, memory: np.ndarray, actions: np.ndarray) -> np.ndarray:
        suits = np.exp(-((actions - self.best + 0.5 * np.tanh(seen[0])) ** 2) / 4)
        return 2 * suits - 1 - np.maximum(actions - self.USUAL - 4, 0)

    def written(self, actions: np.ndarray) -> np.ndarray:
        return self.unit * actions

    def target(self) -> Any:
        return qmmr.policies.Named(lambda cells, logged_action: self.factor * logged_action)

    def revealed(self) -> Any:
        scale = self.factor * self.unit
        return lambda seen: Normal(scale * torch.from_numpy(self._usual(_columns(seen))), scale, validate_args=False)

    def _usual(self, seen: np.ndarray) -> np.ndarray:
        return self.USUAL + self.leanings @ np.tanh(seen[:2])


def _columns(rows: Tensor) -> np.ndarray:
    return rows.reshape(len(rows), -1).numpy(force=True).astype(float).T


def _stacked(cells: Columns, prefix: str, count: int) -> np.ndarray:
    return np.array([cells[f"{prefix}{place}"] for place in range(count)], float)
