"""What a result is about, in the user's own names: the policy, the logs, and the episodes that matter most."""

import os
from dataclasses import fields, is_dataclass, replace
from pathlib import PurePath
from typing import TypeVar

from torch import nn

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.results.findings import Findings

MOST_EPISODES = 8

Kind = TypeVar("Kind", bound=Findings)


def named(result: Kind, episodes: Episodes, policy: object) -> Kind:
    """The result with the names that let it be read without the logs at hand."""
    influential = [(index, episodes.episode_name(index)) for index in most_influential(result)]
    return replace(result, policy=policy_name(policy), logs=episodes.describe(short=True), influential=influential)


def most_influential(result: Findings) -> list[int]:
    """The episodes whose absence would move the estimate most, the greatest first."""
    return result.influence.abs().nan_to_num(0).argsort(descending=True, stable=True)[:MOST_EPISODES].tolist()


def policy_name(policy: object) -> str:
    """A function's name, or an adapter with what it wraps, as in EpsilonGreedy(Named(rule), epsilon=0.1)."""
    if isinstance(policy, str | os.PathLike):
        return PurePath(policy).name
    if not (is_dataclass(policy) and type(policy).__module__.startswith("qmmr_torch.policies")):
        name = None if isinstance(policy, nn.Module) else getattr(policy, "__qualname__", None)
        return str(name or type(policy).__name__).removesuffix(".<locals>.<lambda>").rpartition("<locals>.")[2]
    parts = []
    for index, field in enumerate(fields(policy)):
        value = getattr(policy, field.name)
        if index == 0 and value is not None:
            parts.append(policy_name(value))
        elif isinstance(value, bool | int | float) and value != field.default:
            parts.append(f"{field.name}={value}")
    return f"{type(policy).__name__}({', '.join(parts)})"
