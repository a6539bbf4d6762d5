"""The one door through which every kind of policy enters."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Layout, Space
from qmmr_torch.errors import Call, InputError, advice
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.calling import Caller
from qmmr_torch.policies.code import policy_from
from qmmr_torch.policies.d3rlpy import bind_algorithm, is_d3rlpy
from qmmr_torch.policies.distributions import Deterministic, NoDensity
from qmmr_torch.policies.named import warn_if_key_order_matters
from qmmr_torch.policies.randomness import seeded
from qmmr_torch.policies.relabelling import relabelled
from qmmr_torch.policies.sb3 import StableBaselines, is_stable_baselines
from qmmr_torch.policies.tables import PerRow
from qmmr_torch.policies.widening import needed_space

__all__ = ["Deterministic", "NoDensity", "Policy", "as_policy", "for_part", "seeded"]


def as_policy(
    policy: object, observation_space: Layout, action_space: Space, episodes: Episodes | None = None
) -> Policy:
    """Turn any accepted policy into a callable `(observations, step) -> Distribution`.

    The distribution lies on the policy's own device. With `episodes`, per-row probabilities are accepted too, and an
    action space that was only inferred from them grows to hold the policy's actions: see `Policy.action_space`.
    """
    setting = Setting(observation_space, action_space, episodes)
    warn_if_key_order_matters(policy, setting)
    bound = policy if isinstance(policy, Policy) else relabelled(_bind(policy, setting), setting)
    if bound.widened or episodes is None:
        return bound
    return replace(bound, action_space=needed_space(bound, setting), widened=True)


def for_part(policy: object, episodes: Episodes, part: slice) -> object:
    """The policy for `episodes.select(part)`, which are consecutive and count their rows from 0."""
    bound = as_policy(policy, episodes.observation_space, episodes.action_space, episodes)
    if not bound.per_row:
        return policy
    first_row, steps = int(episodes.offsets[part.start]), int(episodes.lengths[part].sum())

    def act(observations: Any, step: int, rows: Tensor | None) -> Any:
        if rows is not None:
            rows = torch.where(rows < steps, rows + first_row, rows - steps + episodes.steps + part.start)
        return bound.act(observations, step, rows)

    return replace(bound, act=act, final_rows=None if bound.final_rows is None else bound.final_rows[part])


def _bind(policy: object, setting: Setting) -> Policy:
    if isinstance(policy, Adapter):
        return policy.bind(setting)
    if is_stable_baselines(policy):
        return StableBaselines(policy).bind(setting)
    if is_d3rlpy(policy):
        return bind_algorithm(policy, setting)
    if isinstance(policy, Tensor | np.ndarray | list) or hasattr(policy, "to_numpy"):
        return PerRow(policy).bind(setting)
    if isinstance(policy, type):
        raise InputError(f"The policy is the class {policy.__name__}. Pass an instance: {policy.__name__}(...).")
    if callable(policy):
        return policy_from(Caller(policy, has_columns=setting.has_columns), setting)
    if isinstance(policy, str | os.PathLike):
        model, program = Call("qmmr_torch.policies.StableBaselines", ...), Call("Exported", ..., returns=...)
        hint = f"Load a file with {advice(model)} or {advice(program)}."
    elif hasattr(policy, "predict"):
        wrapped = advice(Call("qmmr_torch.policies.Function", ..., returns="actions", numpy=True))
        hint = f"Wrap its method, model.predict, in {wrapped}."
    else:
        hint = (
            "Give a callable from observations to a torch Distribution, a model of Stable-Baselines3 or d3rlpy, "
            "an array [logged steps, actions] of probabilities, or an adapter from qmmr_torch.policies."
        )
    raise InputError(f"A {type(policy).__name__} is not a policy. {hint}")
