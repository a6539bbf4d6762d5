"""The action distribution and the memory of a Stable-Baselines3 network, as its `predict` uses them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Categorical,
    Distribution,
    Normal,
    TanhTransform,
    TransformedDistribution,
)
from torch.nn.functional import one_hot, pad

from qmmr_torch.data.spaces import Observations
from qmmr_torch.policies.calling import to_numpy
from qmmr_torch.policies.distributions import Clipped, Deterministic
from qmmr_torch.policies.frame_stacks import FrameStack
from qmmr_torch.policies.memory import Remembered


@dataclass(frozen=True, eq=False)
class Agent:
    network: Any
    normalizer: Any
    deterministic: bool
    exploration: float
    stack: FrameStack | None

    def start(self, example: Observations) -> dict[str, Tensor]:
        """The memory at an episode's first step, which is empty if the agent has none."""
        start = {} if self.stack is None else self.stack.start(example)
        if lstm := getattr(self.network, "lstm_actor", None):
            start["lstm"] = torch.zeros((2, lstm.num_layers, lstm.hidden_size), dtype=torch.float32, device="cpu")
        return start

    def remember(self, observations: Observations, remembered: Remembered) -> Remembered:
        parts = {} if self.stack is None else self.stack.after(observations, remembered)
        if "lstm" in remembered:
            _, states = self.network.get_distribution(self._inputs(observations, remembered), **_lstm(remembered))
            parts["lstm"] = torch.stack(states).permute(2, 0, 1, 3)
        return parts

    def act(self, observations: Observations, remembered: Remembered, **options: Any) -> Distribution:
        network, inputs, recurrent = self.network, self._inputs(observations, remembered), "lstm" in remembered
        options |= _lstm(remembered) if recurrent else {}
        if hasattr(network, "get_distribution"):
            if not self.deterministic:
                wrapper = network.get_distribution(inputs, **options)
                wrapper = wrapper[0] if recurrent else wrapper
                return self._stochastic(getattr(wrapper, "distributions", None) or wrapper.distribution)
        elif hasattr(getattr(network, "actor", None), "get_action_dist_params") and not self.deterministic:
            mean, log_std, extra = network.actor.get_action_dist_params(inputs)
            return self._stochastic(network.actor.action_dist.proba_distribution(mean, log_std, **extra).distribution)
        actions = network._predict(inputs, deterministic=True, **options)
        actions = actions[0] if recurrent else actions
        if hasattr(network.action_space, "low"):
            low, high = self._bounds(actions)
            return Deterministic(
                low + (actions + 1) * (high - low) / 2 if network.squash_output else actions.clamp(low, high)
            )
        if self.deterministic or not self.exploration:
            return Deterministic(actions)
        count = int(network.action_space.n)
        greedy = one_hot(actions, count).to(torch.float32)
        return Categorical(greedy * (1 - self.exploration) + self.exploration / count, validate_args=False)

    def _inputs(self, observations: Observations, remembered: Remembered) -> Any:
        space = self.network.observation_space
        arrays = to_numpy(observations)
        if self.stack is not None:
            return self.network.obs_to_tensor(self.stack.stacked(arrays, to_numpy(remembered), self.normalizer))[0]
        if isinstance(arrays, np.ndarray) and space.shape in ((), (1,)):
            arrays = arrays.reshape(len(arrays), *space.shape)
        if self.normalizer is not None:
            arrays = self.normalizer.normalize_obs(arrays)
        return self.network.obs_to_tensor(arrays)[0]

    def _stochastic(self, distribution: Any) -> Distribution:
        if isinstance(distribution, list):
            width = max(part.probs.shape[-1] for part in distribution)
            padded = [pad(part.probs, (0, width - part.probs.shape[-1])) for part in distribution]
            return Categorical(torch.stack(padded, 1), validate_args=False)
        if not isinstance(distribution, Normal):
            return distribution
        low, high = self._bounds(distribution.loc)
        if not self.network.squash_output:
            return Clipped(distribution, low, high)
        transforms = [_Squash(), AffineTransform((high + low) / 2, (high - low) / 2)]
        return TransformedDistribution(distribution, transforms, validate_args=False)

    def _bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        space = self.network.action_space
        return like.new_tensor(space.low).flatten(), like.new_tensor(space.high).flatten()


def _lstm(remembered: Remembered) -> dict[str, Any]:
    """The network's arguments for a memory `[B, 2, layers, units]` of hidden and cell states."""
    states = remembered["lstm"].float().permute(1, 2, 0, 3).contiguous()
    return {"lstm_states": tuple(states), "episode_starts": states.new_zeros(states.shape[2])}


class _Squash(TanhTransform):
    """Tanh saturates in float32, so an action on a bound stands for the nearest one inside, as in the library."""

    def _inverse(self, y: Tensor) -> Tensor:
        inner = 1 - torch.finfo(y.dtype).eps
        return torch.where(y.abs() <= 1, y.clamp(-inner, inner), y).atanh()
