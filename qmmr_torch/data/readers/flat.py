"""Flat arrays with one row a step, as in D4RL or TorchRL: from a dict, an .npz file or an HDF5 file."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmmr_torch.data.archives import member_names, read_members, scalar_members
from qmmr_torch.data.arrays import from_tensor
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.readers.names import DEFAULT_NAMES, default_names
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.records import key_name
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.tables import read_table
from qmmr_torch.data.spaces import map_leaves
from qmmr_torch.errors import InputError

TABLE_ROLES = {"episode", "step", "target_prob", "categorical", "continuous"}
BATCH = "batch index"
TORCHRL_GROUPS = ("next", "collector")


def read_npz(path: Path, options: Options) -> Episodes:
    """Read an .npz file that other code wrote."""
    return read_named(member_names(path), lambda names: read_members(path, names), options, scalar_members(path))


def read_arrays(arrays: Mapping[Any, Any], options: Options) -> Episodes:
    """Read a dict of arrays, or a TensorDict."""
    if "time" in (axes := list(getattr(arrays, "names", ())))[:-1]:
        arrays = arrays.transpose(axes.index("time"), len(axes) - 1)  # type: ignore[attr-defined]
    named = named_fields(arrays)
    batch = tuple(getattr(arrays, "batch_size", None) or getattr(named.get("next.reward"), "shape", ())[:-1])
    if len(batch) > 1:
        # TorchRL's rollouts have the environments first and the time last.
        named = map_leaves(
            lambda leaf: _flattened(leaf, len(batch)), {key: _plain(part) for key, part in named.items()}
        )
        if "episode" not in options.resolve(list(named)) and options.leaves_open("environment"):
            named[BATCH] = np.arange(math.prod(batch)) // batch[-1]
            options = replace(options, columns={**options.columns, "environment": BATCH})
    return read_named(list(named), lambda names: {name: named[name] for name in names}, options)


def named_fields(fields: Mapping[Any, Any]) -> dict[str, Any]:
    """A dict with text for keys, in which TorchRL's groups have become fields such as next.reward."""
    named: dict[str, Any] = {}
    for key, value in fields.items():
        grouped = key in TORCHRL_GROUPS and isinstance(value, Mapping)
        named |= {f"{key}.{inner}": part for inner, part in value.items()} if grouped else {key_name(key): value}
    return named


def read_named(
    names: list[str],
    fetch: Callable[[list[str]], Mapping[str, Any]],
    options: Options,
    scalar_names: list[str] | None = None,
) -> Episodes:
    """Fetch the arrays that have a role, and of the others only the `scalar_names`, and split them into episodes."""
    roles = options.resolve(names)
    arrays = fetch(list(dict.fromkeys(name for columns in roles.values() for name in columns)))
    rewards = from_tensor(arrays[name := roles["reward"][0]])
    if not hasattr(rewards, "__len__") or not getattr(rewards, "ndim", 1):
        raise InputError(f"{name} needs one value for each step, but is {rewards!r:.60}.")
    states = [arrays[name] for name in roles.get("observation", ())]
    # With an episode's id or the like, the arrays are the columns of a table, whose values decide what they are.
    typed = len(states) == len(roles["action"]) == 1 and (
        not TABLE_ROLES & set(roles) or default_names(names) is not DEFAULT_NAMES or _has_parts(states[0])
    )
    column = functools.cache(lambda name: arrays[name] if name in arrays else fetch([name])[name])
    table = Table(names, len(rewards), column, decimal=options.decimal, scalar_names=scalar_names, typed=typed)
    return read_table(table, options, roles)


def _plain(value: Any) -> Any:
    return {key: _plain(part) for key, part in value.items()} if isinstance(value, Mapping) else value


def _flattened(leaf: Any, dimensions: int) -> Any:
    return leaf.reshape(-1, *leaf.shape[dimensions:]) if getattr(leaf, "ndim", 0) >= dimensions else leaf


def _has_parts(values: Any) -> bool:
    if isinstance(values, list | np.ndarray) and np.iterable(values) and len(values):
        return isinstance(values[0], Mapping)
    return isinstance(values, Mapping)
