"""The uniform policy, alone or blended into another."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from qmmr_torch.data.spaces import Observations, Space, leaves
from qmmr_torch.errors import Call, InputError, advice
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.distributions import Blend
from qmmr_torch.policies.protocol import as_policy


@dataclass(frozen=True)
class Uniform(Adapter):
    """Every action of the task's action space equally: discrete, or a Box with finite bounds."""

    def bind(self, setting: Setting) -> Policy:
        space = setting.action_space
        bounds = (*(space.low or (math.inf,)), *(space.high or (math.inf,)))
        if space.choices is None and (any(space.counts) or not all(map(math.isfinite, bounds))):
            box = advice(action_space=Call("gymnasium.spaces.Box", -1, 1, list(space.shape)))
            raise InputError(f"Uniform real actions need finite bounds, and the logs state none. Give them: {box}.")
        return Policy(lambda observations, step, rows: _uniform(space, leaves(observations)[0].device), space)


@dataclass(frozen=True, eq=False)
class EpsilonGreedy(Adapter):
    """A uniform action with probability `epsilon`, otherwise the action of `policy`, which may be of any kind."""

    policy: object
    epsilon: float

    def __post_init__(self) -> None:
        if not isinstance(self.epsilon, int | float) or not 0 <= self.epsilon <= 1:
            raise InputError(f"epsilon must be a number from 0 to 1, not {self.epsilon!r}.")

    def bind(self, setting: Setting) -> Policy:
        inner = as_policy(self.policy, setting.observation_space, setting.action_space, setting.episodes)
        if self.epsilon == 0:
            return inner
        uniform = Uniform().bind(replace(setting, action_space=inner.action_space))
        if self.epsilon == 1:
            return uniform

        def act(observations: Observations, step: int, rows: Tensor | None) -> Distribution:
            return Blend(inner(observations, step, rows), uniform(observations), self.epsilon)

        return replace(inner, act=act)


def _uniform(space: Space, device: torch.device) -> Distribution:
    if space.choices is None:
        low, high = torch.tensor([space.low, space.high], device=device, dtype=torch.float32)
        return distributions.Uniform(low, high, validate_args=False)
    counts = torch.tensor(space.counts, device=device, dtype=torch.int64)
    allowed = torch.arange(max(space.counts), device=device, dtype=torch.int64) < counts.unsqueeze(-1)
    return distributions.Categorical(allowed.double().unsqueeze(0), validate_args=False)
