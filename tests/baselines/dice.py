"""A small MDP driven by fair dice. Logs of every possible throw are its population, so estimators are exact on them."""

import itertools
from functools import cache

import numpy as np
import torch
from torch.distributions import Categorical

from qmmr_torch import Episodes

HORIZON = 3
REWARDS = np.array([[1.0, -2.0], [0.5, 3.0]])
SUCCESSORS = np.array([[[0, 1], [1, 2]], [[0, 0], [1, 2]]])  # by state, action and coin; 2 terminates
CHOICES = np.array([[0, 0, 0, 1], [0, 0, 1, 1]])  # by state and a die of four sides
BEHAVIOR = np.array([[[0.75, 0.25], [0.5, 0.5]]] * HORIZON)
TARGET = np.array([[[0.2, 0.8], [0.6, 0.4]], [[0.5, 0.5], [0.1, 0.9]], [[1.0, 0.0], [0.3, 0.7]]])


def target(observations, step):
    return Categorical(probs=torch.from_numpy(TARGET[step])[observations])


def value(policy=TARGET, horizon=HORIZON, discount=1.0):
    values = np.zeros(3)
    for step in reversed(range(horizon)):
        values[:2] = (policy[step] * (REWARDS + discount * values[SUCCESSORS].mean(2))).sum(1)
    return values[:2].mean()


@cache
def logs(cuts=(HORIZON,), final_observations=False):
    """All 1,024 throws, once for each of the lengths at which `cuts` stops an episode."""
    rows = []
    for cut, state, *throws in itertools.product(cuts, range(2), *[range(8)] * HORIZON):
        for step, throw in enumerate(throws[:cut]):
            action = CHOICES[state, throw // 2]
            following = SUCCESSORS[state, action, throw % 2]
            chance = BEHAVIOR[step, state, action]
            rows.append((state, action, REWARDS[state, action], following == 2, step + 1 == cut, following, chance))
            if (state := following) == 2:
                break
    states, actions, rewards, terminated, truncated, following, chances = map(np.array, zip(*rows, strict=True))
    following = following if final_observations else None
    return Episodes.from_transitions(states, actions, rewards, terminated, truncated, following, np.log(chances))


def sample(count, seed):
    return logs().select(np.random.default_rng(seed).integers(len(logs()), size=count))


def indicators(observations, actions):
    return torch.nn.functional.one_hot(2 * observations + actions, 4)
