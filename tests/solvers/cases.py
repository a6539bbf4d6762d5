"""Small random problems, and the paper's definitions in NumPy. Only `episodes` and `evaluate` touch the product."""

from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest
import torch
from torch.distributions import Categorical

import qmmr_torch as qmmr
from qmmr_torch.solvers.protocol import Solution, Solver

seeds = pytest.mark.parametrize("seed", range(3))


@dataclass(frozen=True, eq=False)
class Given(Solver):
    """Answers with the rows of `weights` [horizon, episodes], whatever the problem."""

    weights: np.ndarray

    def solve(self, problem, functions):
        level, features = problem.level, functions.features
        weights = torch.tensor(self.weights[level.step])[level.episodes, None]
        loss = functions.loss(features.logged(weights) - problem.moments(features), level.mean(weights) - problem.mass)
        return Solution.of(weights, [(loss, level.norm(weights))], None)


class Case:
    """Logs of a random MDP. Arrays by step are [horizon, n]; `states` has one row more.

    `ending` and `cutting` are the chances that a step terminates its episode, or is the last one logged. `present`
    marks the logged steps, and `arrived` the states that were seen: those, and the one after a cut.
    """

    def __init__(self, seed, n=200, horizon=4, states=4, actions=3, ending=0.0, cutting=0.0, rewards=(0.0, 1.0)):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.horizon, self.shape, self.reward_range = n, horizon, (states, actions), rewards
        self.initial = rng.dirichlet(np.full(states, 10))
        self.transitions = rng.dirichlet(np.full(states, 3), self.shape)
        self.chances, self.endings = rng.uniform(size=self.shape), rng.uniform(0, 2 * ending, self.shape)
        self.behavior = rng.dirichlet(np.full(actions, 10), states)
        self.target = rng.dirichlet(np.ones(actions), states)
        self.cutting = cutting
        self.log()

    def log(self):
        """Draw new logs from the behavior policy."""
        rng, shape = self.rng, (self.horizon, self.n)

        def draw(probabilities):
            return (probabilities.cumsum(-1)[:, :-1] < rng.random((self.n, 1))).sum(1)

        states, actions = [draw(np.tile(self.initial, (self.n, 1)))], []
        for _ in range(self.horizon):
            actions.append(draw(self.behavior[states[-1]]))
            states.append(draw(self.transitions[states[-1], actions[-1]]))
        self.states, self.actions = np.array(states), np.array(actions)
        self.pairs = pairs = self.states[:-1], self.actions
        self.ends, cuts = rng.random(shape) < self.endings[pairs], rng.random(shape) < self.cutting
        self.last = self.ends | cuts | (np.arange(self.horizon) == self.horizon - 1)[:, None]
        self.present = self.last.cumsum(0) - self.last == 0
        self.arrived = np.vstack([np.ones(self.n, bool), self.present & ~self.ends])
        low, high = self.reward_range
        self.rewards = np.where(rng.random(shape) < self.chances[pairs], high, low) * self.present
        return self

    def episodes(self, next_states=True, probabilities=False):
        def flat(values):
            return values.T[self.present.T]

        return qmmr.Episodes.from_transitions(
            observations=flat(self.states[:-1]),
            actions=flat(self.actions),
            rewards=flat(self.rewards),
            terminated=flat(self.ends),
            truncated=flat(self.last),
            next_observations=flat(self.states[1:]) if next_states else None,
            behavior_log_prob=flat(np.log(self.behavior[self.pairs])) if probabilities else None,
            observation_space=gymnasium.spaces.Discrete(self.shape[0]),
            action_space=gymnasium.spaces.Discrete(self.shape[1]),
        )

    def policy(self, observations):
        return Categorical(torch.tensor(self.target)[observations])

    def evaluate(self, discriminator, solver=None, episodes=None, **settings):
        episodes, solver = episodes or self.episodes(), solver or qmmr.Exact()
        settings = {"reward_range": self.reward_range, "device": "cpu"} | settings
        return qmmr.evaluate(episodes, self.policy, discriminator=discriminator, solver=solver, **settings)

    def value(self, discount=1.0):
        (low, high), values = self.reward_range, np.zeros(self.shape[0])
        for _ in range(self.horizon):
            q = low + (high - low) * self.chances + discount * (1 - self.endings) * (self.transitions @ values)
            values = (self.target * q).sum(1)
        return self.initial @ values

    def table(self, *width):
        """Random functions, [states, actions, *width]."""
        return self.rng.normal(size=(*self.shape, *width))

    def indicators(self):
        return np.eye(np.prod(self.shape)).reshape(*self.shape, -1)

    def logged(self, table, step):
        """[n, d], φ(s, a), and 0 once an episode has ended."""
        return table[self.states[step], self.actions[step]] * self.present[step, :, None]

    def offered(self, table, step):
        """[n, d], φ(s, π)."""
        return np.einsum("sa,sad->sd", self.target, table)[self.states[step]] * self.arrived[step, :, None]

    def gaps(self, table, weights):
        """[horizon, d], the inside of the matching loss for each function in the table."""
        weights = np.vstack([np.ones(self.n), weights])
        levels = range(self.horizon)
        sums = [weights[h + 1] @ self.logged(table, h) - weights[h] @ self.offered(table, h) for h in levels]
        return np.array(sums) / self.n

    def random_weights(self):
        return self.rng.normal(1, 2, (self.horizon, self.n)) * self.present

    def fqe(self, table, ridge=0.0, discount=1.0):
        """Linear fitted-Q evaluation, as in the proof of Proposition 3."""
        width = table.shape[-1]
        theta = np.zeros(width)
        for step in reversed(range(self.horizon)):
            targets = self.rewards[step] + discount * self.offered(table, step + 1) @ theta
            design = np.vstack([self.logged(table, step), np.sqrt(self.n * ridge) * np.eye(width)])
            theta = np.linalg.lstsq(design, np.concatenate([targets, np.zeros(width)]), rcond=1e-11)[0]
        return self.offered(table, 0).mean(0) @ theta

    def pooled(self, policies):
        """The value of a table for each step, in the model that counts the logged steps of all levels together."""
        pairs = tuple(each[self.present] for each in self.pairs)
        counts, rewards, moves = np.zeros(self.shape), np.zeros(self.shape), np.zeros_like(self.transitions)
        np.add.at(counts, pairs, 1)
        np.add.at(rewards, pairs, self.rewards[self.present])
        np.add.at(moves, (*pairs, self.states[1:][self.present]), ~self.ends[self.present])
        values = np.zeros(self.shape[0])
        for policy in reversed(policies):
            values = (policy * (rewards + moves @ values) / counts).sum(1)
        return values[self.states[0]].mean()


def lookup(table):
    """A table as a function of (observations, actions)."""
    values = torch.tensor(table)
    return lambda observations, actions: values[observations, actions]


def linear(table, radius=None):
    return qmmr.Linear(lookup(table), radius)


def finite(table):
    return qmmr.Finite([lookup(column) for column in np.moveaxis(table, -1, 0)])
