"""Small logs of each kind that can give a wrong number with a narrow interval.

Each function takes a seed. Those with `advised` also give the same problem after the warning's advice was followed.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Normal

from qmmr_torch.benchmark.tasks.finite import toy_text
from qmmr_torch.benchmark.tasks.task import Policy, Task
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import import_extra


@dataclass(frozen=True)
class Problem:
    """Logs, a target and its exact value. `history` and `action_features` are what a user would pass on."""

    episodes: Episodes
    policy: object
    truth: float
    history: int = 0
    action_features: Any = field(default=None, repr=False)


def fixed_rule(seed: int, advised: bool = False) -> Problem:
    """Treat where two of 50 features agree in sign, which is where it helps. The target treats everyone."""
    random = np.random.default_rng(seed)
    features = random.normal(size=(3000, 1, 50))
    helps = features[..., 7] * features[..., 31] > 0
    actions = helps ^ (random.random(helps.shape) < 0.5 * advised)
    rewards = actions * np.where(helps, 1.0, -1.0) + random.normal(size=helps.shape)
    return Problem(_logs(features, actions, rewards), _acting(1.0), 0.0)


def fixed_dose(seed: int, advised: bool = False) -> Problem:
    """For three steps, a dose follows a formula over 12 features. The target gives half a unit more."""
    random, formula = np.random.default_rng(seed), np.cos(np.arange(12.0)) / 2
    features = random.normal(size=(1000, 3, 12))
    excess = random.normal(size=(1000, 3)) * (0.7 if advised else 0.02)
    rewards = -(excess**2) + 0.3 * random.normal(size=excess.shape)

    def policy(seen: Tensor) -> Distribution:
        return Normal(seen @ seen.new_tensor(formula)[:, None] + 0.5, 0.1)

    return Problem(_logs(features, (features @ formula + excess)[..., None], rewards), policy, -3 * (0.5**2 + 0.1**2))


def delayed_effect(seed: int, advised: bool = False) -> Problem:
    """An action costs at once and pays two steps later, and the observations do not show that it was taken."""
    random = np.random.default_rng(seed)
    actions = random.integers(2, size=(1000, 5))
    rewards = np.pad(actions[:, :-2], ((0, 0), (2, 0))) - 0.3 * actions + 0.5 * random.normal(size=actions.shape)
    logs = _logs(random.normal(size=(1000, 5, 1)), actions, rewards)
    return Problem(logs, _acting(0.8), 0.8 * (3 - 0.3 * 5), history=2 * advised)


def target_with_memory(seed: int, advised: bool = False) -> Problem:
    """Each action earns 1. The target, given by row, mostly rests until its last action lies three steps back."""
    random, horizon = np.random.default_rng(seed), 5
    actions = random.integers(2, size=(1000, horizon))

    def chances(actions: np.ndarray) -> np.ndarray:
        earlier = np.pad(actions, ((0, 0), (2, 0)))
        return np.where(earlier[:, :-2] + earlier[:, 1:-1] > 0, 0.2, 0.9)

    every = np.indices((2,) * horizon).reshape(horizon, -1).T
    truth = np.where(every, chances(every), 1 - chances(every)).prod(1) @ every.sum(1)
    logs = _logs(random.normal(size=(1000, horizon, 1)), actions, actions + 0.1 * random.normal(size=actions.shape))
    acting = chances(actions).ravel()
    return Problem(logs, np.stack([1 - acting, acting], 1), float(truth), history=2 * advised)


def repeated_users(seed: int) -> Problem:
    """60 users give 20 episodes each. Each has a level of their own, and their own gain from the action."""
    random, users = np.random.default_rng(seed), np.arange(60).repeat(20)
    actions, (levels, gains) = random.integers(2, size=(1200, 1)), 0.5 * random.normal(size=(2, 60, 1))[:, users]
    rewards = levels + actions * (0.4 + gains) + random.normal(size=actions.shape)
    return Problem(_logs(random.normal(size=(1200, 1, 2)), actions, rewards, clusters=users), _acting(0.8), 0.8 * 0.4)


def sampled_rows(seed: int) -> Problem:
    """Two-step sessions, of which those with no purchase were kept one time in eight."""
    random = np.random.default_rng(seed)
    actions = random.integers(2, size=(8000, 2))
    purchases = random.random(actions.shape) < 0.01 + 0.04 * actions
    weights = np.where(purchases.any(1), 1.0, 8.0)
    kept = random.random(len(weights)) < 1 / weights
    logs = _logs(random.normal(size=(kept.sum(), 2, 2)), actions[kept], purchases[kept] * 1.0, weights=weights[kept])
    return Problem(logs, _acting(0.9), 2 * (0.01 + 0.04 * 0.9))


def trained_on_the_logs(seed: int, advised: bool = False) -> Problem:
    """Rewards are noise. The target takes the action that earned more among a state's five nearest training rows."""
    random = np.random.default_rng(seed)
    logs = _logs(random.normal(size=(1500, 1, 5)), random.integers(2, size=(1500, 1)), random.normal(size=(1500, 1)))
    training, logs = logs.split(0.5, seed=seed) if advised else (logs, logs)

    def policy(seen: Tensor) -> Distribution:
        nearest = (
            torch.cdist(seen.cpu().double(), torch.as_tensor(training.observations)).topk(5, largest=False).indices
        )
        return Bernoulli(((training.rewards * (2 * training.actions - 1))[nearest].sum(1) > 0).float())

    return Problem(logs, policy, 0.0)


class _Shelf(gymnasium.Env[Any, Any]):
    """Only the spaces, which a model needs to be built."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gymnasium.spaces.Discrete(3)


def masked_agent(seed: int) -> Problem:
    """A MaskablePPO agent prefers an item that is in stock 40% of the time. Out of stock, it earns nothing."""
    model = import_extra("sb3_contrib", "sb3", "The task with action masks").MaskablePPO("MlpPolicy", _Shelf())
    preferences, payoffs = np.array([0.0, 1.0, 3.0]), np.array([0.0, 0.4, 1.0])
    model.policy.action_net.weight.data.zero_()
    model.policy.action_net.bias.data.copy_(torch.from_numpy(preferences))
    random = np.random.default_rng(seed)
    masks, actions = random.random((1500, 1, 3)) < [1, 1, 0.4], random.integers(3, size=(1500, 1))
    rewards = (masks * payoffs)[np.arange(1500), 0, actions[:, 0]][:, None] + 0.3 * random.normal(size=actions.shape)
    seen = {"state": random.normal(size=(1500, 1, 2)).astype(np.float32), "action_mask": masks.astype(np.int8)}
    odds = np.exp(preferences)
    truth = 0.4 * np.average(payoffs, weights=odds) + 0.6 * np.average(payoffs[:2], weights=odds[:2])
    return Problem(_logs(seen, actions, rewards), model, float(truth))


@cache
def _cliff() -> Task:
    return toy_text("CliffWalking-v1", behavior=0.15, target=0.05, horizon=15)


def noiseless_cliff(seed: int) -> Problem:
    """150 episodes of CliffWalking, whose steps are deterministic."""
    return Problem(_cliff().logs(seed, 150), _cliff().target, _cliff().true_value()[0])


def catalogue(seed: int) -> Problem:
    """1,000 items with three features each, shown uniformly to four kinds of user."""
    random, tastes = np.random.default_rng(seed), np.array([[1.0, 0, 0], [0, 1, 0], [0, -0.6, 0.8], [-0.6, 0, -0.8]])
    items, users, actions = (
        random.normal(size=(1000, 3)),
        random.integers(4, size=1000),
        random.integers(1000, size=1000),
    )
    rewards = (tastes[users] * items[actions]).sum(1) + random.normal(size=1000)

    def policy(seen: Tensor) -> Categorical:
        return Categorical(logits=0.7 * seen @ seen.new_tensor(items).T, validate_args=False)

    truth = (policy(torch.from_numpy(tastes)).probs.numpy() * (tastes @ items.T)).sum(1).mean()
    space = gymnasium.spaces.Discrete(1000)
    logs = _logs(tastes[users][:, None], actions[:, None], rewards[:, None], action_space=space)
    return Problem(logs, policy, float(truth), action_features=items)


def _acting(chance: float) -> Policy:
    return lambda seen: Bernoulli(seen.new_full((len(seen),), chance))


def _logs(observations: Any, actions: np.ndarray, rewards: np.ndarray, **roles: Any) -> Episodes:
    """From [episodes, steps, ...] arrays."""

    def flat(array: Any) -> Any:
        if isinstance(array, dict):
            return {key: flat(part) for key, part in array.items()}
        return array.reshape(rewards.size, *array.shape[2:])

    ends = flat(np.indices(rewards.shape)[1] == rewards.shape[1] - 1)
    return Episodes.from_transitions(flat(observations), flat(actions * 1), flat(rewards), ends, ends & False, **roles)
