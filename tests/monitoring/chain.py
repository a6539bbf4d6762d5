"""A problem whose values are known by hand. Actions 0 and 1 lead to that state, and action 2 ends the episode."""

from functools import cache

import numpy as np
import torch

import qmmr_torch as qmmr

EAGER, LAZY = (0.2, 0.7, 0.1), (0.6, 0.2, 0.2)
EXACT = {"discriminator": qmmr.Tabular(), "solver": qmmr.Exact(), "device": "cpu"}


def reward(state, action):
    return state + 0.5 * (action == 1)


def cost(state, action):
    return 3.0 * state * (action == 0) - (action == 2)


def policy(probabilities):
    return lambda states: torch.distributions.Categorical(torch.tensor(probabilities).expand(len(states), 3))


def value(probabilities, signal=reward, horizon=4, discount=1.0):
    total, occupancy = 0.0, (1.0, 0.0)
    for step in range(horizon):
        mean = sum(occupancy[s] * probabilities[a] * signal(s, a) for s in range(2) for a in range(3))
        total += discount**step * mean
        occupancy = (sum(occupancy) * probabilities[0], sum(occupancy) * probabilities[1])
    return total


def table(episodes=300, horizon=4, behavior=(0.4, 0.4, 0.2)):
    random, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        state = 0
        for step, action in enumerate(random.choice(3, horizon, p=behavior).tolist()):
            rows.append((episode, step, state, action, reward(state, action), action == 2))
            if (state := action) == 2:
                break
    names = ("episode", "step", "observation", "action", "reward", "terminated")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def logs(**options):
    columns = table(**options)
    last = np.append(np.diff(columns["episode"]) > 0, True)
    return qmmr.Episodes.from_transitions(
        columns["observation"], columns["action"], columns["reward"], columns["terminated"], last, columns["action"] % 2
    )


@cache
def result():
    return qmmr.evaluate(logs(), policy(EAGER), **EXACT)


@cache
def comparison(names=("lazy", "eager", "eager again")):
    return qmmr.compare(logs(), dict(zip(names, map(policy, (LAZY, EAGER, EAGER)), strict=True)), **EXACT)
