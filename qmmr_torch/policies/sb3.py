"""Stable-Baselines3 agents as policies that act as their `predict` does."""

import io
import json
import os
import pickle
import sys
import zipfile
from contextlib import redirect_stderr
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

from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError, import_extra
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.calling import to_numpy
from qmmr_torch.policies.distributions import Clipped, Deterministic
from qmmr_torch.policies.shaping import misfit


@dataclass(frozen=True, eq=False)
class StableBaselines(Adapter):
    """A PPO, A2C, DQN, SAC, TD3 or DDPG model, or the `.zip` file of one. Loading a file runs code from it.

    The policy is that of `model.predict(observation, deterministic=deterministic)`, so a DQN that is not
    deterministic explores at its last rate. `vec_normalize` is a `VecNormalize` or its file; by default it is the one
    that the model is attached to, if any.
    """

    model: Any
    deterministic: bool = False
    vec_normalize: Any = None

    def bind(self, setting: Setting) -> Policy:
        is_path = isinstance(self.model, str | os.PathLike)
        if not is_path and not is_stable_baselines(self.model):
            raise InputError(f"A {type(self.model).__name__} is not a Stable-Baselines3 model or the path of one.")
        network = _load_network(Path(self.model)) if is_path else getattr(self.model, "policy", self.model)
        if hasattr(network, "lstm_actor"):
            raise InputError("A recurrent policy depends on the whole history, and a target must depend on the state.")
        normalizer = self.vec_normalize
        if normalizer is None and hasattr(self.model, "get_vec_normalize_env"):
            normalizer = self.model.get_vec_normalize_env()
        elif isinstance(normalizer, str | os.PathLike):
            normalizer = _load_normalizer(Path(normalizer))
        if normalizer is not None and not hasattr(normalizer, "normalize_obs"):
            raise InputError(f"vec_normalize must be a VecNormalize or its file, not a {type(normalizer).__name__}.")
        _check_actions(network.action_space, setting.action_space)
        exploration = getattr(network if is_path else self.model, "exploration_rate", 0.0)
        return Policy.of(_Agent(network, normalizer, self.deterministic, exploration), setting.action_space)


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

    def __call__(self, observations: Any) -> Distribution:
        network = self.network
        arrays = to_numpy(observations)
        if isinstance(arrays, np.ndarray) and network.observation_space.shape in ((), (1,)):
            arrays = arrays.reshape(len(arrays), *network.observation_space.shape)
        if self.normalizer is not None:
            arrays = self.normalizer.normalize_obs(arrays)
        inputs, _ = network.obs_to_tensor(arrays)
        if hasattr(network, "get_distribution"):
            if not self.deterministic:
                return self._stochastic(network.get_distribution(inputs).distribution)
        elif hasattr(getattr(network, "actor", None), "get_action_dist_params") and not self.deterministic:
            mean, log_std, extra = network.actor.get_action_dist_params(inputs)
            return self._stochastic(network.actor.action_dist.proba_distribution(mean, log_std, **extra).distribution)
        actions = network._predict(inputs, deterministic=True)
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


def _check_actions(own: Any, logged: Space) -> None:
    if hasattr(own, "nvec"):
        fits = tuple(np.ravel(own.nvec).tolist()) == logged.counts
    elif hasattr(own, "start"):
        fits = logged.choices is not None and own.n >= logged.choices
    else:  # a Box, or a MultiBinary
        fits = hasattr(own, "low") == (logged.choices is None)
    if not fits:
        raise misfit(f"the model acts in {own}", logged)


def _load_network(path: Path) -> Any:
    """Rebuild the policy network alone: loading the whole algorithm would reseed the process and fill its memory."""
    purpose = "Loading a Stable-Baselines3 model"
    with redirect_stderr(io.StringIO()):  # the library imports the old gym where it is installed, which prints a notice
        storage = import_extra("stable_baselines3.common.save_util", "sb3", purpose)
    path = path if path.exists() or path.suffix == ".zip" else path.with_name(path.name + ".zip")
    try:
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read("data"))
            weights = torch.load(io.BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
        names = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde", "exploration_rate")
        data = storage.json_to_data(json.dumps({name: stored[name] for name in names if name in stored}))
        options = {"use_sde": True} if data.get("use_sde") else {}
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            network = data["policy_class"](
                data["observation_space"], data["action_space"], lambda _: 0.0, **(data["policy_kwargs"] | options)
            )
        network.to(torch.float32).load_state_dict(weights)
    except Exception as error:
        raise InputError(
            f"Cannot load {path} as a Stable-Baselines3 model, the file that model.save(path) writes: {error}"
        ) from error
    network.exploration_rate = data.get("exploration_rate", 0.0)
    return network


def _load_normalizer(path: Path) -> Any:
    import_extra("stable_baselines3", "sb3", "Loading VecNormalize statistics")
    try:
        # `VecNormalize.load` unpickles in the same way, but wants an environment, which we do not have.
        return pickle.loads(path.read_bytes())
    except Exception as error:
        raise InputError(f"Cannot load {path} as the file that VecNormalize.save(path) writes: {error}") from error
