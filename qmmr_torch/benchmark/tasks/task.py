"""A task: a batched simulator, two policies and a horizon, from which logs and the true value follow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Space
from qmmr_torch.policies.protocol import seeded

Policy = Callable[[Tensor], Distribution]


class Simulator(Protocol):
    """Many episodes at once, drawing from torch's random stream."""

    action_space: Space

    def reset(self, count: int) -> Tensor:
        """Draw `count` initial states."""

    def observe(self, states: Tensor) -> Tensor:
        """What the logs and the policies see of the states."""

    def step(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Next states, rewards, and whether each episode terminated."""


@dataclass(frozen=True)
class Task:
    """Estimate the target's undiscounted return over `horizon` steps from episodes of the behavior policy."""

    simulator: Simulator
    behavior: Policy
    target: Policy
    horizon: int
    episodes: int = 1000

    def logs(self, seed: int, episodes: int | None = None) -> Episodes:
        """Episodes of the behavior policy, with its log-probabilities and each last state."""
        with seeded(seed):
            steps = list(self._run(self.behavior, episodes or self.episodes))
        columns = (torch.cat(column) for column in zip(*steps, strict=True))
        owners, observations, actions, log_probs, rewards, terminated, following = columns
        order = owners.argsort(stable=True)
        last = torch.cat([owners[order].diff() != 0, torch.tensor([True])])
        return Episodes.from_transitions(
            observations=observations[order],
            actions=actions[order],
            rewards=rewards[order],
            terminated=terminated[order],
            truncated=last & ~terminated[order],
            next_observations=following[order],
            behavior_log_prob=log_probs[order],
            observation_space=getattr(self.simulator, "observation_space", None),
            action_space=self.simulator.action_space,
        )

    def true_value(self, policy: Policy | None = None, rollouts: int = 400_000) -> tuple[float, float]:
        """The value of `policy` (the target by default) and its standard error, which is 0 where it is exact."""
        policy = policy or self.target
        exact = getattr(self.simulator, "exact_value", None)
        if exact is not None:
            return exact(policy, self.horizon), 0.0
        returns = torch.zeros(rollouts, dtype=torch.float64)
        with seeded(2**31 - 1):  # a stream that no benchmark seed uses
            for batch in returns.split(25_000):
                for owners, *_, rewards, _, _ in self._run(policy, len(batch)):
                    batch[owners] += rewards
        return returns.mean().item(), returns.std().item() / rollouts**0.5

    def _run(self, policy: Policy, count: int) -> Iterator[tuple[Tensor, ...]]:
        states, owners = self.simulator.reset(count), torch.arange(count)
        observations = self.simulator.observe(states)
        for _ in range(self.horizon):
            distribution = policy(observations)
            actions = distribution.sample()
            log_probs = distribution.log_prob(actions).reshape(len(owners), -1).sum(1)
            states, rewards, terminated = self.simulator.step(states, actions)
            following = self.simulator.observe(states)
            yield owners, observations, actions, log_probs, rewards, terminated, following
            states, owners, observations = states[~terminated], owners[~terminated], following[~terminated]
            if not len(owners):
                return


def epsilon_greedy(greedy: Tensor, actions: int, epsilon: float) -> Distribution:
    """With probability ε a uniform action, the greedy one included."""
    chosen = torch.nn.functional.one_hot(greedy, actions)
    return torch.distributions.Categorical(probs=(1 - epsilon) * chosen + epsilon / actions, validate_args=False)


def uniform(count: int, low: list[float], high: list[float]) -> Tensor:
    """`count` float64 points of a box."""
    start, end = torch.tensor([low, high], dtype=torch.float64)
    return start + (end - start) * torch.rand(count, len(low), dtype=torch.float64)
