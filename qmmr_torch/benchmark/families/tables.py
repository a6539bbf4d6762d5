"""One-step tables: many columns, a few of which drive both the logged action and the outcome."""

from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

import qmmr_torch as qmmr
from qmmr_torch.benchmark.families import covariates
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
    softmax,
    without,
)

ARMS = np.array(["control", "drug_a", "drug_b", "drug_c", "drug_d"])


def draw(seed: Seed) -> Problem:
    random = seed.stream("world")
    rows = count_between(random, 500, 20_000)
    if seed.number % 12 == 8:
        return kang_schafer(seed.stream("logs"), rows * seed.scale)
    world = World(random, seed.in_turn(list(covariates.KINDS)), seed.covered)
    table = world.table(seed.stream("logs"), rows * seed.scale)
    truth = partial(world.truth, seed.stream("truth"), max(100_000, 50 * rows))
    logs = qmmr.load(table, world.declared, missing="keep" if world.kinds["columns"] == "missing" else None)
    return Problem(logs, qmmr.policies.Named(world.target), {}, truth, table)


class World:
    """The columns that matter come first: the confounders, then one of the outcome and one of the action alone."""

    def __init__(self, random: Generator, kind: str, covered: bool) -> None:
        width, shape = count_between(random, 5, 60), pick(random, (*SHAPES, "mixed"))
        confounders = min(int(random.integers(2, 6)), width - 2)
        self.used = confounders + 2
        # At most two large categories, and the second column is always one that can bend.
        special = [index != 1 and random.random() < (0.5 if index < self.used else 0.2) for index in range(width)]
        special = [index == 0 or (each and (kind != "categories" or index == 2)) for index, each in enumerate(special)]
        makers = [covariates.KINDS[kind] if each else pick(random, covariates.ORDINARY) for each in special]
        self.columns = [(covariates.normal if index == 1 else make)(random) for index, make in enumerate(makers)]
        self.names = [f"obs_x{place:02}" for place in random.permutation(width)]
        self.loadings = pick(random, (0.0, 0.5, 0.8)) * random.uniform(-1, 1, width)

        pilot = self._scores(self._values(random, 4000, self.used))
        self.terms = [draw_term(random, shape, each, range(confounders), pilot) for each in range(self.used)]
        sizes = random.uniform(0.5, 1.5, self.used)
        self.on_outcome = sizes * (np.arange(self.used) != self.used - 1) / np.linalg.norm(sizes[:-1])
        self.modifier = draw_term(random, shape, int(random.integers(confounders)), range(confounders), pilot)

        actions = pick(random, ("two", "two", "several", "dose"))
        count = {"two": 2, "several": int(random.integers(3, 6)), "dose": 1}[actions]
        # An arm's leanings mostly share a sign, so that the confounders' biases add up.
        leanings = random.choice([-1, 1], (count, 1)) * random.uniform(0.2, 1.2, (count, self.used))
        leanings[:, -2], leanings[:, -1] = 0, 0.5 * leanings[:, -1]
        leanings *= random.uniform(0.8, 1.8) / np.linalg.norm(leanings, axis=1, keepdims=True)
        self.choice = (Dose if actions == "dose" else Arms)(random, leanings, covered)
        self.reward = Reward.drawn(random, pick(random, ("normal", "normal", "uneven", "heavy-tailed", "binary")))
        self.covered = covered
        self.kinds = {"columns": kind, "effects": shape, "actions": actions, "rewards": self.reward.kind}

    @property
    def declared(self) -> dict[str, Any]:
        """What a user has to tell `load`: which whole numbers are codes."""
        labels = {name: each.labels for name, each in zip(self.names, self.columns, strict=True)}
        coded = [name for name, each in labels.items() if each is not None and each.dtype.kind == "i"]
        return {"categorical": coded} if coded else {}

    def target(self, cells: Columns) -> Any:
        pairs = zip(self.names[:2], self.columns, strict=False)
        return self.choice.answer(self._scores([column.read(cells[name]) for name, column in pairs]))

    def table(self, random: Generator, rows: int) -> Columns:
        values = self._values(random, rows, len(self.columns))
        scores = self._scores(values[: self.used])
        terms = np.stack([term(scores) for term in self.terms])
        actions = self.choice.logged(random, scores, terms)
        signal = self.on_outcome @ terms + self.choice.effect(actions, scores, self.modifier(scores))
        cells = {name: each.written(own) for name, each, own in zip(self.names, self.columns, values, strict=True)}
        outcome = {"action": self.choice.written(actions), "reward": self.reward.sample(random, signal)}
        return {name: cells[name] for name in sorted(cells)} | outcome

    def truth(self, random: Generator, rows: int) -> Truth:
        scores = self._scores(self._values(random, rows, self.used))
        terms, modifier = np.stack([term(scores) for term in self.terms]), self.modifier(scores)
        logged, chosen = (
            self.on_outcome @ terms + self.choice.effect(actions, scores, modifier)
            for actions in (self.choice.logged(random, scores, terms), self.choice.chosen(random, scores))
        )
        return self.reward.truth(chosen[None], logged[None], self.covered, self.kinds)

    def _values(self, random: Generator, rows: int, width: int) -> list[np.ndarray]:
        shared = random.normal(size=rows)
        return [
            column.values(random, loading * shared + np.sqrt(1 - loading**2) * random.normal(size=rows))
            for column, loading in zip(self.columns[:width], self.loadings, strict=False)
        ]

    def _scores(self, values: list[np.ndarray]) -> np.ndarray:
        return np.stack([column.score(each) for column, each in zip(self.columns, values, strict=False)])


class Arms:
    """Two to five actions. The target takes the last for all, follows a rule on two columns, or randomizes.

    If the logs do not cover it, they never try the last action where the second column is high, and it harms there.
    """

    def __init__(self, random: Generator, leanings: np.ndarray, covered: bool) -> None:
        self.count = len(leanings)
        self.leanings = leanings * (np.arange(self.count) > 0)[:, None]
        self.popularity, self.floor = random.normal(0, 0.4, (self.count, 1)), log_uniform(random, 0.04, 0.3)
        self.gains = random.uniform(0.2, 0.8) * random.permutation(np.linspace(-1, 1, self.count))
        self.slopes, self.suits = random.normal(0, 0.4, self.count), random.uniform(0, 1)
        self.style = pick(random, ("all", "rule", "random") if covered else ("all", "rule"))
        self.tastes, self.cut = random.normal(0, 1.2, (self.count, 2)), random.uniform(-0.7, 0.3)
        self.untried_above = np.inf if covered else random.uniform(0.3, 1.0)

    def logged(self, random: Generator, scores: np.ndarray, terms: np.ndarray) -> np.ndarray:
        chances = softmax(self.popularity + self.leanings @ terms, self.floor)
        return sample(random, without(chances, -1, scores[1] > self.untried_above))

    def chosen(self, random: Generator, scores: np.ndarray) -> np.ndarray:
        return sample(random, self._target(scores))

    def answer(self, scores: np.ndarray) -> Any:
        chances = self._target(scores)
        return dict(zip(ARMS.tolist(), chances, strict=False)) if self.style == "random" else ARMS[chances.argmax(0)]

    def effect(self, actions: np.ndarray, scores: np.ndarray, modifier: np.ndarray) -> np.ndarray:
        own = self.suits * np.tanh(scores[1] - self.cut) - 2 * (scores[1] > self.untried_above)
        return self.gains[actions] + self.slopes[actions] * modifier + (actions == self.count - 1) * own

    def written(self, actions: np.ndarray) -> np.ndarray:
        return ARMS[actions]

    def _target(self, scores: np.ndarray) -> np.ndarray:
        if self.style == "random":
            return softmax(self.tastes @ scores[:2])
        otherwise = np.where(scores[0] > 0, self.count - 2, 0)
        return greedy(np.where((scores[1] > self.cut) | (self.style == "all"), self.count - 1, otherwise), self.count)


class Dose:
    """A real action with a best level that differs between rows. The target sets it from two columns.

    If the logs do not cover it, they stop at a ceiling, which the target passes, and higher doses harm.
    """

    def __init__(self, random: Generator, leanings: np.ndarray, covered: bool) -> None:
        self.leanings = 0.4 * leanings[0]
        self.unit, self.skewed = log_uniform(random, 0.5, 200), random.random() < 0.5
        self.best, self.slope, self.gain = random.uniform(-1, 1), random.uniform(0.2, 0.7), random.uniform(1.5, 3)
        self.level = random.uniform(-0.8, 0.8) if covered else random.uniform(1.7, 2.3)
        self.tastes, self.ceiling = random.uniform(-0.5, 0.5, 2), np.inf if covered else 1.5

    def logged(self, random: Generator, scores: np.ndarray, terms: np.ndarray) -> np.ndarray:
        doses = 1.2 * np.tanh(self.leanings @ terms / 1.2) + random.normal(size=terms.shape[1])
        return np.minimum(doses, 2 * self.ceiling - doses)

    def chosen(self, random: Generator | None, scores: np.ndarray) -> np.ndarray:
        return self.level + self.tastes @ np.tanh(scores[:2])

    def answer(self, scores: np.ndarray) -> Any:
        return self.written(self.chosen(None, scores))

    def effect(self, actions: np.ndarray, scores: np.ndarray, modifier: np.ndarray) -> np.ndarray:
        benefit = self.gain * (np.exp(-((actions - self.best - self.slope * modifier) ** 2) / 2) - 0.5)
        return benefit - 2 * np.maximum(actions - self.ceiling, 0)

    def written(self, actions: np.ndarray) -> np.ndarray:
        return self.unit * (np.exp(0.4 * actions) if self.skewed else 6 + actions)


def kang_schafer(random: Generator, rows: int) -> Problem:
    """Kang and Schafer's (2007) design, in which the logs show only distorted forms of four normal confounders.

    Their respondents are the treated, and the target treats all. They define no outcome for the others, which here
    has a mean of 200 and half the slopes.
    """
    z = random.normal(size=(4, rows))
    slopes, leanings = np.array([27.4, 13.7, 13.7, 13.7]), np.array([-1, 0.5, -0.25, -0.1])

    def outcomes(z: np.ndarray, random: Generator) -> tuple[np.ndarray, np.ndarray]:
        treated = random.random(z.shape[1]) < sigmoid(leanings @ z)
        return treated, np.where(treated, 210 + slopes @ z, 200 + slopes @ z / 2) + random.normal(size=z.shape[1])

    treated, rewards = outcomes(z, random)
    table = {
        "obs_x1": np.exp(z[0] / 2),
        "obs_x2": z[1] / (1 + np.exp(z[0])) + 10,
        "obs_x3": (z[0] * z[2] / 25 + 0.6) ** 3,
        "obs_x4": (z[1] + z[3] + 20) ** 2,
        "action": ARMS[1 * treated],
        "reward": rewards,
    }
    fixed = np.random.default_rng(0)
    logged = outcomes(fixed.normal(size=(4, 200_000)), fixed)[1]
    kinds = {"columns": "Kang and Schafer", "actions": "two", "rewards": "normal"}
    truth = Truth(210.0, 0.0, float(logged.mean()), float(logged.std()), True, kinds)
    return Problem(qmmr.load(table), qmmr.policies.Named(lambda cells: str(ARMS[1])), {}, lambda: truth, table)
