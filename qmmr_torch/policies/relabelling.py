"""A policy may answer as the logs were written, where the reader gave the actions other codes."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from qmmr_torch.data.spaces import Observations, leaves
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Policy, Setting
from qmmr_torch.policies.distributions import Deterministic
from qmmr_torch.policies.shaping import unwrap


class Coded(Deterministic):
    """Actions that are the reader's codes already."""


def relabelled(policy: Policy, setting: Setting) -> Policy:
    """Accept one-hot rows if the logs had them, and 10, 15 and 20 if those were read as the actions 0, 1 and 2."""
    episodes, space = setting.episodes, setting.action_space
    columns = [] if episodes is None else episodes.reading.of("action")
    if episodes is None or not columns or space.choices is None or space.size > 1:
        return policy
    if columns[0].kind not in ("one-hot rows", "numbered labels"):
        return policy
    one_hot = columns[0].kind == "one-hot rows"
    logged = [] if one_hot else [int(label) for label in episodes.categories[columns[0].name.strip()]]

    def act(observations: Observations, step: int, rows: Tensor | None) -> Any:
        output = policy.act(observations, step, rows)
        core = unwrap(output) if isinstance(output, Distribution) else None
        if isinstance(core, Deterministic) and not isinstance(core, Coded):
            if not one_hot:
                return Coded(_codes(core.value, logged))
            if core.value.shape == (len(leaves(observations)[0]), space.choices):
                return Categorical(core.value.float().round(), validate_args=False)
        if isinstance(core, Categorical) and logged and core.probs.shape[-1] > max(logged[-1], len(logged)):
            kept = core.probs[..., [value - min(0, logged[0]) for value in logged]]
            if bool((kept.sum(-1) < 0.999).any()):
                raise _unknown(f"has {core.probs.shape[-1]} actions, and gives probability to others", logged)
            return Categorical(kept, validate_args=False)
        return output

    return replace(policy, act=act)


def _codes(values: Tensor, logged: list[int]) -> Tensor:
    known = torch.tensor(logged, dtype=torch.int64, device=values.device)
    codes = torch.searchsorted(known, values.long().contiguous()).clamp(max=len(logged) - 1)
    if bool((wrong := known[codes] != values).any()):
        raise _unknown(f"chooses {values[wrong][0].item()}", logged)
    return codes


def _unknown(what: str, logged: list[int]) -> InputError:
    shown = ", ".join(map(str, logged[:10])) + ", ..." * (len(logged) > 10)
    return InputError(
        f"The logs' actions are {shown}, but the policy {what}. Return actions as logged, or {len(logged)} "
        "probabilities in that order. The logs say nothing about an action that they never tried."
    )
