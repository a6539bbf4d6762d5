"""Tasks whose transition tables are known, so that the true value is exact."""

import importlib.util
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical

from qmmr_torch.benchmark.tasks.task import Policy, Task, epsilon_greedy
from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError, import_extra


@dataclass
class Table:
    """Each state and action has a few outcomes; every table but `initial` is [states, actions, outcomes]."""

    initial: Tensor
    probabilities: Tensor
    successors: Tensor
    rewards: Tensor
    endings: Tensor
    vectors: Tensor | None = None  # what the logs show of each state, in place of its number

    def __post_init__(self) -> None:
        self.action_space = Space((), counts=(self.probabilities.shape[1],), starts=(0,))
        self.observation_space = Space((), counts=(len(self.initial),), starts=(0,)) if self.vectors is None else None

    @classmethod
    def from_gymnasium(cls, name: str) -> "Table":
        env: Any = gymnasium.make(name).unwrapped
        most = max(len(outcomes) for row in env.P.values() for outcomes in row.values())
        padded = [[[*row[a], *[(0, 0, 0, 0)] * (most - len(row[a]))] for a in sorted(row)] for row in env.P.values()]
        probabilities, successors, rewards, endings = torch.from_numpy(np.array(padded, dtype=float)).unbind(-1)
        return cls(torch.from_numpy(env.initial_state_distrib), probabilities, successors.long(), rewards, endings > 0)

    def reset(self, count: int) -> Tensor:
        return torch.multinomial(self.initial, count, replacement=True)

    def observe(self, states: Tensor) -> Tensor:
        return states if self.vectors is None else self.vectors[states]

    def step(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cell = states, actions, torch.multinomial(self.probabilities[states, actions], 1)[:, 0]
        return self.successors[cell], self.rewards[cell], self.endings[cell]

    def exact_value(self, policy: Policy, horizon: int) -> float:
        states = torch.arange(len(self.initial))
        choices = policy(self.observe(states)).probs.double()  # type: ignore[attr-defined]
        rewards = (choices * (self.probabilities * self.rewards).sum(-1)).sum(1)
        flows = (choices[..., None] * self.probabilities * ~self.endings).flatten(1)
        moves = flows.new_zeros(len(states), len(states)).scatter_add_(1, self.successors.flatten(1), flows)
        values = torch.zeros_like(self.initial)
        for _ in range(horizon):
            values = rewards + moves @ values
        return (self.initial @ values).item()

    def greedy(self, discount: float) -> Tensor:
        """The optimal action of each state, by modified policy iteration; ties go to the lowest."""
        values, states = torch.zeros_like(self.initial), torch.arange(len(self.initial))
        rewards = (self.probabilities * self.rewards).sum(-1)
        moves = rewards.new_zeros(*rewards.shape, len(states))
        moves.scatter_add_(2, self.successors, discount * self.probabilities * ~self.endings)
        while True:
            q = rewards + moves @ values
            best, actions = q.max(1)
            if (best - values).abs().max() < 1e-12:
                return (q >= best[:, None] - 1e-9).int().argmax(1)
            values, own_rewards, own_moves = best, rewards[states, actions], moves[states, actions]
            for _ in range(50):  # a backup of one policy costs a small part of a backup of all actions
                values = own_rewards + own_moves @ values


def nearly_optimal(table: Table, epsilon: float) -> Policy:
    """ε-greedy for the optimum at discount 0.99."""
    greedy = table.greedy(0.99)
    return lambda states: epsilon_greedy(greedy[states], table.probabilities.shape[1], epsilon)


def toy_text(name: str, behavior: float, target: float, horizon: int) -> Task:
    table = Table.from_gymnasium(name)
    return Task(table, nearly_optimal(table, behavior), nearly_optimal(table, target), horizon)


def sepsis() -> Task:
    """ICU-Sepsis, read from the package's tables: importing it would load the old `gym`."""
    package = importlib.util.find_spec("icu_sepsis")
    if package is None or package.origin is None:
        import_extra("icu_sepsis", "sepsis", "The sepsis task")
        raise InputError("The icu-sepsis package has no tables.")
    with np.load(Path(package.origin).parent / "envs" / "assets" / "dynamics.npz") as arrays:
        names = "d_0", "tx_mat", "r_mat", "expert_policy", "state_cluster_centers"
        initial, transitions, rewards, expert, vectors = (torch.from_numpy(arrays[name]).double() for name in names)
    probabilities, successors = transitions.topk(int((transitions > 0).sum(-1).max()))
    # The last three states are death, survival and the absorbing state.
    endings = successors >= len(initial) - 3
    table = Table(initial, probabilities, successors, rewards.gather(2, successors), endings, vectors.float())
    expert = expert + (expert.sum(1, keepdim=True) == 0) / expert.shape[1]
    optimal = torch.nn.functional.one_hot(table.greedy(1.0), expert.shape[1])

    def by_center(choices: Tensor) -> Policy:
        return lambda centers: Categorical(probs=choices[torch.cdist(centers.double(), vectors).argmin(1)])

    return Task(table, by_center(expert), by_center((expert + optimal) / 2), horizon=20)
