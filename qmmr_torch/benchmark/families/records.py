"""Records over several steps, as of patients or customers, with the awkward columns that such tables have."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

import qmmr_torch as qmmr
from qmmr_torch.benchmark.families import covariates, processes
from qmmr_torch.benchmark.families.effects import SHAPES, Reward, draw_term
from qmmr_torch.benchmark.families.problem import (
    Columns,
    Problem,
    Seed,
    Truth,
    count_between,
    greedy,
    log_uniform,
    mean_and_error,
    pick,
    sample,
    sigmoid,
    softmax,
    without,
)

ACTIONS = np.array(["wait", "call", "mail", "visit"])


def draw(seed: Seed) -> Problem:
    random = seed.stream("world")
    episodes, horizon = count_between(random, 200, 5000), count_between(random, 3, 30)
    world = World(random, seed.in_turn(list(processes.KINDS)), horizon, seed.covered)
    table = world.table(seed.stream("logs"), episodes * seed.scale)
    truth = partial(world.truth, seed.stream("truth"), max(20_000, 50 * episodes))
    logs = qmmr.load(table, world.declared)
    return Problem(logs, qmmr.policies.Named(world.target), {"horizon": horizon}, truth, table)


@dataclass(frozen=True)
class Step:
    """One step of every episode. `running` is false for those that have terminated before it."""

    values: list[np.ndarray]
    exposure: np.ndarray
    actions: np.ndarray
    signal: np.ndarray
    running: np.ndarray
    paid: np.ndarray
    terminated: np.ndarray


class World:
    """The first column is of the problem's kind, the second is a smooth measure of health, and up to two more follow.

    The last action helps where the first column has its named values, and harms elsewhere: at once, and through
    health. The target mostly takes it there. If the logs do not cover the target, they either never take that action
    at good health, where it harms ("actions"), or take it too seldom to show that it harms in the long run ("states").
    """

    def __init__(self, random: Generator, kind: str, horizon: int, covered: bool) -> None:
        self.horizon, self.count = horizon, pick(random, (2, 2, 2, 3, 4))
        makers: list[type[processes.Process]] = [processes.KINDS[kind], processes.Smooth]
        makers += [pick(random, makers[::-1]) for _ in range(random.integers(3))]
        self.columns = [make(random, horizon) for make in makers]
        width, idle = len(self.columns), count_between(random, 10, 40) if kind == "noise" else random.integers(4)
        self.idle = [pick(random, (covariates.normal, covariates.skewed))(random) for _ in range(idle)]
        self.names = [f"obs_x{place:02}" for place in random.permutation(width + idle)]

        pilot = self._scores([column.start(random, 4000) for column in self.columns])
        shape = pick(random, (*SHAPES, "mixed"))
        self.terms = [draw_term(random, shape, each, range(width), pilot) for each in range(width)]
        self.sizes, self.direct = random.uniform(0.2, 0.6, width), random.uniform(0.3, 1.0)
        self.pushes = random.choice([-1, 1], (width, 1)) * np.linspace(-1, 1, self.count)
        self.pushes[1] *= 0.2
        self.coupling = random.normal(0, 0.3, (width, width)) * (1 - np.eye(width))

        self.leanings = pick(random, (0.0, 0.5, 0.8)) * random.normal(size=(self.count, width)) / np.sqrt(width)
        self.popularity, self.floor = random.normal(0, 0.3, (self.count, 1)), random.uniform(0.2, 0.5)
        self.slips, self.spared_above = pick(random, (0.0, 0.1, 0.2, 0.4)), pick(random, (np.inf, 0.8))
        self.gap = "" if covered else "states" if horizon >= 10 and random.random() < 0.6 else "actions"

        rewards = pick(random, ("dense", "dense", "final", "rare", "heavy-tailed"))
        noise = {"final": pick(random, ("normal", "binary")), "rare": "binary", "dense": "normal"}.get(rewards, rewards)
        self.reward = Reward.drawn(random, noise)
        if rewards == "rare":
            self.reward = replace(self.reward, base=np.log(log_uniform(random, 0.02, 0.1) / horizon))
        endings = pick(random, ("none", "none", "termination", "drop-out"))
        self.hazard = np.log(random.uniform(0.2, 0.7) / horizon)
        self.kinds = {"columns": kind, "rewards": rewards, "endings": endings} | ({} if covered else {"gap": self.gap})

    @property
    def declared(self) -> dict[str, Any]:
        """What a user has to tell `load`: which whole numbers are codes."""
        labels = {name: each.labels for name, each in zip(self.names, self.columns, strict=False)}
        coded = [name for name, each in labels.items() if each is not None and each.dtype.kind == "i"]
        return {"categorical": coded} if coded else {}

    def target(self, cells: Columns) -> Columns:
        values = [column.read(cells[name]) for name, column in zip(self.names[:2], self.columns, strict=False)]
        return dict(zip(ACTIONS.tolist(), self._target(values), strict=False))

    def table(self, random: Generator, episodes: int) -> Columns:
        """With drop-out, the logs lose sight of an episode after a step, and the episode goes on unseen."""
        seen, parts = np.ones(episodes, bool), []
        for number, step in enumerate(self.run(random, episodes, logging=True)):
            cells = [column.written(values) for column, values in zip(self.columns, step.values, strict=True)]
            cells += [column.values(random, random.normal(size=episodes)) for column in self.idle]
            lost = self._ends(random, step.values, step.actions, "drop-out") & ~step.terminated
            part = {
                "episode": np.arange(episodes),
                "step": np.full(episodes, number),
                **dict(sorted(zip(self.names, cells, strict=True), key=lambda pair: pair[0])),
                **({"obs_exposure": step.exposure} if self.gap == "states" else {}),
                "action": ACTIONS[step.actions],
                "reward": np.where(step.paid, self.reward.sample(random, step.signal), 0.0),
                "terminated": step.terminated,
                "truncated": lost,
            }
            parts.append({name: column[seen & step.running] for name, column in part.items()})
            seen &= ~lost
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def truth(self, random: Generator, rollouts: int) -> Truth:
        returns = np.sum([self.reward.mean(step.signal) * step.paid for step in self.run(random, rollouts, False)], 0)
        logged, noise = np.zeros((2, 20_000))
        for step in self.run(random, len(logged), logging=True):
            logged += self.reward.mean(step.signal) * step.paid
            noise += self.reward.variance(step.signal) * step.paid
        deviation = float(np.sqrt(logged.var() + noise.mean()))
        return Truth(*mean_and_error(returns), float(logged.mean()), deviation, not self.gap, self.kinds)

    def run(self, random: Generator, episodes: int, logging: bool) -> Iterator[Step]:
        values = [column.start(random, episodes) for column in self.columns]
        scores, exposure, running = self._scores(values), np.zeros(episodes), np.ones(episodes, bool)
        for number in range(self.horizon):
            actions = sample(random, self._logging(scores) if logging else self._target(values))
            last, strength = actions == self.count - 1, 2 * actions / (self.count - 1) - 1
            harmed = {"actions": last & (scores[1] > 0), "states": exposure > 0.6 * self.horizon}.get(self.gap, False)
            benefit = strength * np.where(self.columns[0].named(values[0]), 1, -1) - 3 * harmed
            pushes = self.pushes[:, actions] + self.coupling @ np.tanh(scores)
            pushes[1] += benefit
            following = [each.step(random, *pair) for each, *pair in zip(self.columns, values, pushes, strict=True)]
            after = self._scores(following)
            signal = self.sizes @ np.stack([term(after) for term in self.terms]) + 0.8 * after[1]
            terminated = self._ends(random, values, actions, "termination") | (number == self.horizon - 1)
            paid = running & terminated if self.kinds["rewards"] == "final" else running
            yield Step(values, exposure, actions, 0.7 * (signal + self.direct * benefit), running, paid, terminated)
            if self.gap == "states":
                exposure = exposure + last * random.uniform(0.8, 1.2, episodes)
            values, scores, running = following, after, running & ~terminated

    def _ends(self, random: Generator, values: list[np.ndarray], actions: np.ndarray, ending: str) -> np.ndarray:
        """More often at poor health, and without contact."""
        if self.kinds["endings"] != ending:
            return np.zeros(len(actions), bool)
        odds = self.hazard - 0.7 * self.columns[1].score(values[1]) + 0.4 * (actions == 0) - 0.4
        return random.random(len(actions)) < sigmoid(odds)

    def _logging(self, scores: np.ndarray) -> np.ndarray:
        chances = softmax(self.popularity + 2 * self.leanings @ scores, self.floor)
        if self.gap == "states":
            chances = 0.9 * without(chances, -1, np.ones(scores.shape[1], bool))
            chances[-1] = 0.1
        return without(chances, -1, scores[1] > 0) if self.gap == "actions" else chances

    def _target(self, values: list[np.ndarray]) -> np.ndarray:
        named, health = self.columns[0].named(values[0]), self.columns[1].score(values[1])
        acts = {"": named & (health < self.spared_above), "actions": named | (health > 0.5)}.get(self.gap, True)
        otherwise = np.where(health < -0.5, self.count - 2, 0)
        return greedy(np.where(acts, self.count - 1, otherwise), self.count, 0.0 if self.gap else self.slips)

    def _scores(self, values: list[np.ndarray]) -> np.ndarray:
        return np.stack([column.score(each) for column, each in zip(self.columns, values, strict=True)])
