"""Small problems whose true values are known exactly, or from many rollouts."""

from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from unittest import mock

import gymnasium
import numpy as np
import torch
from torch.distributions import Categorical, Normal

import qmmr_torch as qmmr
from qmmr_torch import tuned
from qmmr_torch.estimator.request import Request
from qmmr_torch.networks.training import Trainer
from qmmr_torch.observers import Observer
from qmmr_torch.tuned import learned

SMALL = qmmr.Neural(units=48, trained_units=6, training_steps=2, value_network=False)
FIXED = {"discriminator": SMALL, "solver": qmmr.ProjectedGradient(penalty=1e-4, steps=4)}
LEARNED = {"discriminator": qmmr.Neural(48, 6, 2), "effort": 0.3}


class Watch(Observer):
    """Keeps the reports, and interrupts the run at the first for which `stop` holds."""

    def __init__(self, stop=lambda report: False):
        self.updates, self.levels, self._stop = [], [], stop

    def training(self, report):
        assert report.loss.isfinite() and report.held_out_loss.isfinite()
        self._note(self.updates, report)

    def level(self, report):
        self._note(self.levels, report)

    @property
    def trained(self):
        """The networks whose training was finished, each with its policy."""
        return [(each.network, each.policy) for each in self.updates if each.update == each.updates]

    def _note(self, reports, report):
        if self._stop(report):
            raise KeyboardInterrupt
        reports.append(report)


@contextmanager
def shortened(updates=3):
    """For tests of where and with whom a loop computes: its later iterations do nothing that its first ones did not."""
    train = Trainer.train

    def briefly(trainer, name, networks, objective, plan):
        return train(trainer, name, networks, objective, replace(plan, updates=updates, checks=min(plan.checks, 3)))

    with (
        mock.patch.object(Trainer, "train", briefly),
        mock.patch.multiple(tuned, TUNING_RATES=((0.25,), (0.2,)), CRITIC_RATES=(0.3, 0.3)),
        mock.patch.multiple(learned, MOST_ROLLOUT_STEPS=0, ROLLOUT_STEPS=(1000, 1000)),
    ):
        yield


def levels_of(episodes, policy=None):
    return Request(device="cpu").levels(episodes, policy or leaning(0.5))


def flat(observations, actions, rewards, lengths=None, ended=None, following=None, **options):
    """Episodes from [episodes, steps, ...] arrays, each kept up to its length."""
    count, horizon = rewards.shape
    lengths = np.full(count, horizon) if lengths is None else lengths
    kept, last = np.arange(horizon) < lengths[:, None], np.arange(horizon) == lengths[:, None] - 1
    terminated = last & (np.zeros(count, bool) if ended is None else ended)[:, None]
    options = {key: value[kept] if isinstance(value, np.ndarray) else value for key, value in options.items()}
    following = None if following is None else following[kept]
    arrays = (array[kept] for array in (observations, actions, rewards, terminated, last & ~terminated))
    return qmmr.Episodes.from_transitions(*arrays, following, **options)


def walk(count=600, horizon=5, right=0.5, seed=0):
    """A point moves by ±1 with noise and earns its position: states [count, horizon + 1], actions, rewards."""
    random = np.random.default_rng(seed)
    actions = (random.random((count, horizon)) < right).astype(int)
    moves = 2.0 * actions - 1 + 0.3 * random.normal(size=actions.shape)
    states = np.concatenate([random.normal(size=(count, 1)), moves], 1).cumsum(1)
    return states[..., None], actions, states[:, 1:].copy()


def walk_logs(count=600, horizon=5, right=0.5, seed=0, **options):
    states, actions, rewards = walk(count, horizon, right, seed)
    return flat(states[:, :-1], actions, rewards, **options)


def leaning(right):
    return lambda states: Categorical(torch.tensor([1 - right, right], device="cpu").expand(len(states), 2))


def walk_value(right, horizon=5, discount=1.0):
    return sum(discount**step * (step + 1) * (2 * right - 1) for step in range(horizon))


def regulator_logs(count=600, horizon=4, seed=0):
    """s' = s + a, with reward −s² − a² and actions N(−0.3 s, 1)."""
    random, states, actions = np.random.default_rng(seed), [], []
    state = random.normal(size=(count, 1))
    for _ in range(horizon):
        states.append(state)
        actions.append(-0.3 * state + random.normal(size=state.shape))
        state = state + actions[-1]
    states, actions = np.stack(states, 1), np.stack(actions, 1)
    return flat(states, actions, -(states**2 + actions**2)[..., 0])


def regulator(noise):
    if noise == 0:
        return qmmr.policies.Function(lambda states: -0.6 * states, returns="actions")
    return lambda states: Normal(-0.6 * states, noise)


def regulator_value(noise, horizon=4):
    total, variance = 0.0, 1.0
    for _ in range(horizon):
        total, variance = total - 1.36 * variance - noise**2, 0.16 * variance + noise**2
    return total


def assert_near(result, truth, within):
    assert abs(result.estimate - truth) < within
    assert result.interval[0] <= truth <= result.interval[1]
    assert result.interval[1] - result.interval[0] < 4 * within
    assert result.reliable, result.warnings


class Corridor(gymnasium.Env):
    """Move left or right among 6 cells and earn the cell's number, seen as a Dict or as pixels."""

    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, pixels):
        self.pixels, spaces = pixels, gymnasium.spaces
        parts = {"cell": spaces.Discrete(6, start=1), "noise": spaces.Box(-9, 9, (2,)), "flags": spaces.MultiBinary(2)}
        self.observation_space = spaces.Box(0, 255, (12, 12, 3), np.uint8) if pixels else spaces.Dict(parts)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = int(self.np_random.integers(6))
        return self._show(), {}

    def step(self, action):
        self.cell = min(max(self.cell + 2 * int(action) - 1, 0), 5)
        return self._show(), float(self.cell), False, False, {}

    def _show(self):
        random = self.np_random
        if not self.pixels:
            noise, flags = random.uniform(-1, 1, 2).astype(np.float32), random.integers(0, 2, 2).astype(np.int8)
            return {"cell": self.cell + 1, "noise": noise, "flags": flags}
        image, row = random.integers(0, 40, (12, 12, 3), dtype=np.uint8), random.integers(10)
        image[row : row + 2, 2 * self.cell : 2 * self.cell + 2] = 255
        return image

    @staticmethod
    def value(right, horizon):
        moves = np.zeros((6, 6))
        for cell in range(6):
            moves[cell, min(cell + 1, 5)] += right
            moves[cell, max(cell - 1, 0)] += 1 - right
        return sum(np.linalg.matrix_power(moves, step + 1).mean(0) @ np.arange(6) for step in range(horizon))


@cache
def blackjack_value(stick):
    """Exact, for an endless deck, a player who sticks from `stick` on, and a natural worth 1."""
    cards = [(min(card, 10), 1 / 13) for card in range(1, 14)]

    @cache
    def finals(total, ace, limit):
        score = total + 10 * (ace and total <= 11)
        if score >= limit:
            return {min(score, 22): 1.0}
        found = {}
        for card, chance in cards:
            for final, share in finals(total + card, ace or card == 1, limit).items():
                found[final] = found.get(final, 0) + chance * share
        return found

    player, dealer = finals(0, False, stick), finals(0, False, 17)
    outcome = lambda mine, theirs: -1 if mine > 21 else 1 if theirs > 21 else np.sign(mine - theirs)  # noqa: E731
    return sum(p * q * outcome(mine, theirs) for mine, p in player.items() for theirs, q in dealer.items())
