"""Logs of images, with noise and clutter. Their peer is the same logs with the true states."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

import qmmr_torch as qmmr
from qmmr_torch.benchmark.families.effects import Reward
from qmmr_torch.benchmark.families.problem import Problem, Seed, Truth, count_between, pick, sample, softmax, without
from qmmr_torch.benchmark.families.scenes import SCENES

BRIGHT = 200  # what shows the state is above this, and all else is below


def draw(seed: Seed) -> Problem:
    random = seed.stream("world")
    episodes, horizon = count_between(random, 200, 600) * seed.scale, count_between(random, 4, 10)
    kind = list(SCENES)[(seed.number + seed.number // 6) % len(SCENES)]  # so that each is sometimes not covered
    world, stream = World(random, kind, horizon, seed.covered), seed.stream("logs")
    steps = list(world.run(stream, episodes, logging=True))
    states, actions, signals = (
        np.stack([getattr(step, name) for step in steps], -1) for name in ("states", "actions", "signal")
    )
    states, rewards = states.reshape(len(states), -1), world.reward.sample(stream, signals.ravel())
    ends, truth = np.arange(len(rewards)) % horizon == horizon - 1, partial(world.truth, seed.stream("truth"))

    def problem(observations: np.ndarray, read: Callable[[np.ndarray], np.ndarray]) -> Problem:
        logs = qmmr.Episodes.from_transitions(observations, actions.ravel(), rewards, ends, np.zeros_like(ends))
        target: Any = qmmr.policies.Function(lambda seen: world.target(read(seen)).T, "probabilities", numpy=True)
        by_row = world.kinds["target"] == "by row"
        return Problem(logs, world.target(states).T if by_row else target, {"horizon": horizon}, truth)

    revealed = problem(states.T.copy(), np.transpose)
    return replace(problem(world.images(stream, states), world.read), revealed=revealed)


@dataclass(frozen=True)
class Step:
    """One step of every episode."""

    states: np.ndarray
    actions: np.ndarray
    signal: np.ndarray


class World:
    """The logging policy leans a little toward good actions, and the target much more.

    If the logs do not cover it, they never take the last action where the first entry is low, and it harms there.
    """

    def __init__(self, random: Generator, kind: str, horizon: int, covered: bool) -> None:
        self.scene, self.horizon = SCENES[kind](random, pick(random, (32, 32, 48, 64))), horizon
        self.leaning, self.firmness = random.uniform(0.3, 1.0), random.uniform(2, 4)
        self.grain, self.blots = int(random.integers(10, 50)), int(random.integers(1, 5))
        self.reward = replace(Reward.drawn(random, "normal"), noise=random.uniform(0.1, 0.6))
        self.untried_below = -np.inf if covered else 0.0
        self.kinds = {
            "scene": kind,
            "size": str(self.scene.size),
            "target": pick(random, ("function", "function", "by row")),
        }

    def target(self, states: np.ndarray) -> np.ndarray:
        return softmax(self.firmness * self.scene.tastes(states))

    def truth(self, random: Generator) -> Truth:
        chosen, logged = (
            np.stack([step.signal for step in self.run(random, count, logging)])
            for count, logging in ((100_000, False), (20_000, True))
        )
        return self.reward.truth(chosen, logged, self.untried_below == -np.inf, self.kinds)

    def run(self, random: Generator, episodes: int, logging: bool) -> Iterator[Step]:
        scene, states = self.scene, self.scene.start(random, episodes)
        for _ in range(self.horizon):
            untried = scene.scaled(states[0]) < self.untried_below
            if logging:
                chances = without(softmax(self.leaning * scene.tastes(states), 0.1), -1, untried)
            else:
                chances = self.target(states)
            actions = sample(random, chances)
            following = scene.step(random, states, actions)
            yield Step(states, actions, scene.signal(following) - 4 * (untried & (actions == len(chances) - 1)))
            states = following

    def images(self, random: Generator, states: np.ndarray) -> np.ndarray:
        """The rows of `states` are whole episodes. Each has a tint of its own, and blots that drift across it."""
        lit, size, episodes = self.scene.lit(states), self.scene.size, states.shape[1] // self.horizon

        def by_episode(high: int, *shape: int) -> np.ndarray:
            return random.integers(high, size=(episodes, *shape), dtype=np.uint8).repeat(self.horizon, 0)

        images = np.broadcast_to(by_episode(60, lit.shape[1], 1, 1), lit.shape)
        times = np.tile(np.arange(self.horizon), episodes)[:, None, None]
        for _ in range(self.blots):
            corners = by_episode(size, 2, 1) + times * (by_episode(7, 2, 1).astype(int) - 3)
            inside = (np.arange(size) - corners) % size < random.integers(size // 10, size // 4)
            blot = inside[:, None, 0, :, None] & inside[:, None, 1, None, :]
            images = np.where(blot, by_episode(BRIGHT - self.grain, lit.shape[1], 1, 1), images)
        images = np.where(lit, np.uint8(256 - self.grain), images)
        images += random.integers(self.grain, size=lit.shape, dtype=np.uint8)
        return images if self.scene.channels_first else np.ascontiguousarray(images.transpose(0, 2, 3, 1))

    def read(self, images: np.ndarray) -> np.ndarray:
        lit = images > BRIGHT
        return self.scene.read(lit if self.scene.channels_first else lit.transpose(0, 3, 1, 2))
