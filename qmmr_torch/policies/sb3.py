"""Stable-Baselines3 agents as policies that act as their `predict` does."""

import inspect
import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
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

from qmmr_torch.data.spaces import Observations, Space
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.calling import Caller, to_numpy
from qmmr_torch.policies.distributions import Clipped, Deterministic
from qmmr_torch.policies.masks import Masks, find_masks
from qmmr_torch.policies.sb3_files import load_network, load_normalizer, statistics_beside
from qmmr_torch.policies.shaping import misfit


@dataclass(frozen=True, eq=False)
class StableBaselines(Adapter):
    """A model of Stable-Baselines3 or sb3-contrib, or the `.zip` file of one. Loading a file runs code from it.

    Attributes:
        model: any but a recurrent one. Files may come from version 1.0 on.
        deterministic: as in `model.predict`, so a DQN that is not deterministic explores at its last rate.
        vec_normalize: a `VecNormalize` or its file, or False for none. By default, the one that the model is attached
            to, if any.
        action_masks: for MaskablePPO, where the observations hold the mask: a key of a Dict, a list of columns
            by name or position, or a function of the observations. By default the key "action_mask", or else the
            masks that were logged with the episodes. False allows every action.
    """

    model: Any
    deterministic: bool = False
    vec_normalize: Any = None
    action_masks: Any = None

    def bind(self, setting: Setting) -> Policy:
        is_path = isinstance(self.model, str | os.PathLike)
        if not is_path and not is_stable_baselines(self.model):
            raise InputError(f"A {type(self.model).__name__} is not a Stable-Baselines3 model or the path of one.")
        network = load_network(Path(self.model)) if is_path else getattr(self.model, "policy", self.model)
        if hasattr(network, "lstm_actor"):
            raise InputError("A recurrent policy depends on the whole history, and a target must depend on the state.")
        normalizer = self._normalizer()
        _check_actions(network.action_space, setting.action_space)
        exploration = getattr(network if is_path else self.model, "exploration_rate", 0.0)
        masks = self._masks(network, setting)
        caller = Caller(_Agent(network, normalizer, self.deterministic, exploration))
        if masks is None:
            return Policy(lambda observations, step, rows: caller(observations, step), setting.action_space)

        def act(observations: Observations, step: int, rows: Tensor | None) -> Distribution:
            seen = _as_trained(observations, network.observation_space, masks)
            return caller(seen, step, action_masks=masks.allowed(observations, rows).cpu().numpy())

        return Policy(act, setting.action_space, per_row=masks.per_row)

    def _normalizer(self) -> Any:
        given = self.vec_normalize
        if (
            given is None
            and isinstance(self.model, str | os.PathLike)
            and (file := statistics_beside(Path(self.model)))
        ):
            warnings.warn(
                f"The model has statistics of its observations beside it, and acts differently without them. Give "
                f"vec_normalize={str(file)!r}, or vec_normalize=False if the logs are already normalized.",
                stacklevel=2,
            )
        if given is None or given is False:
            attached = given is None and hasattr(self.model, "get_vec_normalize_env")
            return self.model.get_vec_normalize_env() if attached else None
        normalizer = load_normalizer(Path(given)) if isinstance(given, str | os.PathLike) else given
        if not hasattr(normalizer, "normalize_obs"):
            raise InputError(f"vec_normalize must be a VecNormalize or its file, not a {type(normalizer).__name__}.")
        return normalizer

    def _masks(self, network: Any, setting: Setting) -> Masks | None:
        if self.action_masks is False:
            return None
        if "action_masks" in inspect.signature(network.predict).parameters:
            return find_masks(self.action_masks, network.action_net.out_features, setting)
        if self.action_masks is not None:
            raise InputError(f"action_masks is for MaskablePPO. This model's {type(network).__name__} takes no masks.")
        return None


def is_stable_baselines(model: object) -> bool:
    """Whether this is a model or its policy network, without importing the library."""
    if "stable_baselines3" not in sys.modules:
        return False
    common = sys.modules["stable_baselines3"].common
    return isinstance(model, common.base_class.BaseAlgorithm | common.policies.BasePolicy)


@dataclass(frozen=True, eq=False)
class _Agent:
    network: Any
    normalizer: Any
    deterministic: bool
    exploration: float

    def __call__(self, observations: Any, **options: Any) -> Distribution:
        network, inputs = self.network, self._inputs(observations)
        if hasattr(network, "get_distribution"):
            if not self.deterministic:
                wrapper = network.get_distribution(inputs, **options)
                return self._stochastic(getattr(wrapper, "distributions", None) or wrapper.distribution)
        elif hasattr(getattr(network, "actor", None), "get_action_dist_params") and not self.deterministic:
            mean, log_std, extra = network.actor.get_action_dist_params(inputs)
            return self._stochastic(network.actor.action_dist.proba_distribution(mean, log_std, **extra).distribution)
        actions = network._predict(inputs, deterministic=True, **options)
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

    def _inputs(self, observations: Any) -> Any:
        space = self.network.observation_space
        arrays = to_numpy(observations)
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


class _Squash(TanhTransform):
    """Tanh saturates in float32, so an action on a bound stands for the nearest one inside, as in the library."""

    def _inverse(self, y: Tensor) -> Tensor:
        inner = 1 - torch.finfo(y.dtype).eps
        return torch.where(y.abs() <= 1, y.clamp(-inner, inner), y).atanh()


def _as_trained(observations: Any, space: Any, masks: Masks) -> Observations:
    """Without the masks, if they were logged in the observations but the model never saw them there."""
    if isinstance(observations, dict):
        return (
            {key: part for key, part in observations.items() if key in space.spaces}
            if hasattr(space, "spaces")
            else masks.rest(observations)
        )
    return observations if observations.shape[1:] == space.shape else masks.rest(observations)


def _check_actions(own: Any, logged: Space) -> None:
    if hasattr(own, "nvec"):
        fits = tuple(np.ravel(own.nvec).tolist()) == logged.counts
    elif hasattr(own, "start"):
        fits = logged.choices is not None and own.n >= logged.choices
    else:  # a Box, or a MultiBinary
        fits = hasattr(own, "low") == (logged.choices is None)
    if not fits:
        raise misfit(f"the model acts in {own}", logged)
