"""Stable-Baselines3 agents as policies that act as their `predict` does."""

import inspect
import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from qmmr_torch.data.spaces import Observations, Space, map_leaves
from qmmr_torch.errors import InputError, advice
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.calling import Caller
from qmmr_torch.policies.frame_stacks import confirm, find_stack
from qmmr_torch.policies.masks import Masks, find_masks
from qmmr_torch.policies.memory import Memory
from qmmr_torch.policies.sb3_agents import Agent
from qmmr_torch.policies.sb3_files import load_network, load_normalizer, statistics_beside
from qmmr_torch.policies.shaping import misfit


@dataclass(frozen=True, eq=False)
class StableBaselines(Adapter):
    """A model of Stable-Baselines3 or sb3-contrib, or the `.zip` file of one. Loading a file runs code from it.

    PPO and A2C clip `Box` actions to the bounds. For importance sampling, an action exactly on a bound then has the
    probability of the whole tail, and any other the normal density. State-dependent exploration draws its noise anew at
    each step, where the library holds it between resets.

    Attributes:
        model: any, `RecurrentPPO` too. Files may come from version 1.0 on, and need neither `gym` nor `shimmy`.
        deterministic: as in `model.predict`, so a DQN that is not deterministic explores at its last rate. TD3 is
            always deterministic.
        vec_normalize: a `VecNormalize` or its file, or False for none. By default, the one that the model is attached
            to, if any.
        action_masks: for MaskablePPO, where the observations hold the mask: a key of a Dict, a list of columns
            by name or position, or a function of the observations. By default the key "action_mask", or else the
            masks that were logged with the episodes. False allows every action. A model that was trained without the
            mask in its observation gets the rest.
        frame_stack: how many observations `VecFrameStack` joined for the model, if the logs hold single ones. By
            default it follows from their shapes, and so does whether `VecNormalize` came before the stack or after.
    """

    model: Any
    deterministic: bool = False
    vec_normalize: Any = None
    action_masks: Any = None
    frame_stack: int | None = None

    def bind(self, setting: Setting) -> Policy:
        is_path = isinstance(self.model, str | os.PathLike)
        if not is_path and not is_stable_baselines(self.model):
            raise InputError(f"A {type(self.model).__name__} is not a Stable-Baselines3 model or the path of one.")
        network = load_network(Path(self.model)) if is_path else getattr(self.model, "policy", self.model)
        normalizer = self._normalizer()
        _check_actions(network.action_space, setting.action_space)
        exploration = getattr(network if is_path else self.model, "exploration_rate", 0.0)
        masks, space = self._masks(network, setting), network.observation_space
        example = map_leaves(lambda part: torch.zeros((1, *part.shape), device="cpu"), setting.observation_space)
        view = _as_trained(example, space, masks)
        stack = find_stack(view(example), space, normalizer)
        confirm(stack, self.frame_stack, self.model, space)
        agent = Agent(network, normalizer, self.deterministic, exploration, stack)
        choose, remember = (Caller(method, spread=True) for method in (agent.act, agent.remember))
        start = agent.start(view(example))

        def act(given: Any, step: int, rows: Tensor | None) -> Distribution:
            observations, remembered = given if start else (given, {})
            options = {} if masks is None else {"action_masks": masks.allowed(observations, rows).cpu().numpy()}
            return choose((view(observations), remembered), step, **options)

        memory = Memory(start, lambda seen, remembered, actions, step: remember((view(seen), remembered), step))
        policy = Policy(act, setting.action_space, memory=memory if start else None)
        return policy if masks is None else replace(policy, per_row=masks.per_row, final_rows=masks.final_rows)

    def _normalizer(self) -> Any:
        given = self.vec_normalize
        if (
            given is None
            and isinstance(self.model, str | os.PathLike)
            and (file := statistics_beside(Path(self.model)))
        ):
            warnings.warn(
                f"The model has statistics of its observations beside it, and acts differently without them. Give "
                f"{advice(vec_normalize=str(file))}, or {advice(vec_normalize=False)} if the logs are normalized.",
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


def _as_trained(example: Any, space: Any, masks: Masks | None) -> Callable[[Any], Observations]:
    """A function that leaves out the masks, if they were logged in the observations but the model never saw them."""
    if masks is None:
        return lambda observations: observations
    if isinstance(example, dict):
        if hasattr(space, "spaces"):
            return lambda observations: {key: part for key, part in observations.items() if key in space.spaces}
        return masks.rest
    fits = example.shape[1:] == space.shape or find_stack(example, space, None) is not None
    return (lambda observations: observations) if fits else masks.rest


def _check_actions(own: Any, logged: Space) -> None:
    if hasattr(own, "nvec"):
        fits = tuple(np.ravel(own.nvec).tolist()) == logged.counts
    elif hasattr(own, "start"):
        fits = logged.choices is not None and own.n >= logged.choices
    else:  # a Box, or a MultiBinary
        fits = hasattr(own, "low") == (logged.choices is None)
    if not fits:
        raise misfit(f"the model acts in {own}", logged)
