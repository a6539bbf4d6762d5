"""The experiments' MDPs. Rewards are 0 or 1, and the features' span holds the target's Q-function at every step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.discriminators.linear import Linear
from qmmr_torch.evaluation import evaluate
from qmmr_torch.policies.tables import Table
from qmmr_torch.population import FiniteMDP, Population
from qmmr_torch.results.result import Result
from qmmr_torch.solvers.exact import Exact

RANK = 4


@dataclass(frozen=True, eq=False)
class Problem:
    """Two policies [S, A] and features [S, A, d] on an MDP."""

    mdp: FiniteMDP
    behavior: np.ndarray
    target: np.ndarray
    features: np.ndarray

    def logs(self, episodes: int, horizon: int, seed: int) -> Episodes:
        return self.mdp.sample(self.behavior, episodes, horizon, seed)

    def evaluate(self, logs: Episodes, **settings: Any) -> Result:
        """The paper's estimator, `Linear` with `Exact`, unless `settings` say otherwise."""
        table = torch.from_numpy(self.features)
        linear = Linear(lambda states, actions: table[states, actions])
        settings = {"discriminator": linear, "solver": Exact()} | settings
        return evaluate(logs, Table(self.target), reward_range=(0, 1), device="cpu", **settings)

    def value(self, horizon: int) -> float:
        return self.mdp.value(self.target, horizon)

    def population(self, horizon: int) -> Population:
        return Population(self.mdp, self.behavior, self.target, horizon, self.features)


def low_rank(states: int = 20, spare_features: int = 0) -> Problem:
    """Each pair mixes `RANK` laws of the next state, and the mixture is its features: the class is Bellman complete.

    The behavior is uniform over 3 actions, and the target takes the best paid one with probability 0.8. Spare features
    are random, and leave Q in the class.
    """
    generator = np.random.default_rng(0)
    features = generator.dirichlet(np.full(RANK, 0.3), (states, 3))
    # The later half of the states pay on entry, and the laws differ in how often they lead there.
    paying, chances = np.arange(states) >= states // 2, np.linspace(0.1, 0.9, RANK)[:, None]
    halves = generator.dirichlet(np.full(states // 2, 2.0), (2, RANK))
    transitions = features @ np.hstack([(1 - chances) * halves[0], chances * halves[1]])
    mdp = FiniteMDP.from_arrays(np.full(states, 1 / states), transitions, np.zeros_like(transitions) + paying)
    target = 0.1 + 0.7 * np.eye(3)[(transitions @ paying).argmax(1)]
    spare = generator.normal(size=(spare_features, states, 3)).transpose(1, 2, 0)
    return Problem(mdp, np.full((states, 3), 1 / 3), target, np.dstack([features, spare]))


def unstable(complete: bool = False) -> Problem:
    """An action is two switches, `push` and `work`, and a state is the last push and the last reward.

    Work alone decides the reward, so the features 1 and `work` give Q. A third feature is 0 with no push, 1 at a first
    push and 3 at a repeated one. The behavior seldom repeats and the target always does, so the projected backup
    stretches that feature by 1.3 a step. A fourth feature, `push` itself, makes the class complete.
    """
    push, work, pushed = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1]), np.array([[0], [0], [1], [1]])
    paid, chance = np.array([0, 1, 0, 1]), (0.3 + 0.4 * work)[:, None]
    transitions = np.tile((push[:, None] == pushed.T) * np.where(paid, chance, 1 - chance), (4, 1, 1))
    mdp = FiniteMDP.from_arrays([0.45, 0.45, 0.05, 0.05], transitions, np.zeros_like(transitions) + paid)
    columns = [np.ones(4), work, push * (1 + 2 * pushed), *([push] if complete else [])]
    features = np.dstack([np.zeros((4, 4)) + column for column in columns])
    return Problem(mdp, np.tile([0.45, 0.45, 0.05, 0.05], (4, 1)), np.tile([0.0, 0.0, 0.0, 1.0], (4, 1)), features)


def root_mean_square(values: Any) -> Any:
    """Over the first axis, the seeds; as plain numbers."""
    return np.sqrt(np.square(np.array(values)).mean(0)).tolist()
