"""Lists of episodes, each a dict or an object with T actions and rewards, and T or T + 1 observations."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmmr_torch.data.arrays import as_array, as_flags, by_part, from_tensor
from qmmr_torch.data.assembly import place_in_episodes
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.layouts import as_layout
from qmmr_torch.data.readers.batches import are_batches
from qmmr_torch.data.readers.endings import FLAGS
from qmmr_torch.data.readers.flat import named_fields
from qmmr_torch.data.readers.options import Options, Roles
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.tables import read_table
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError


def read_episode_list(items: Sequence[Any], options: Options, lines: np.ndarray | None = None) -> Episodes:
    """Join the episodes, or the batches of steps. A field has one value for the item, or one for each step."""
    if not items:
        raise InputError("There are no episodes: the logs are empty.")
    episodes = [_fields(item, index) for index, item in enumerate(items)]
    names = list(dict.fromkeys(name for episode in episodes for name in episode))
    roles = options.resolve(names)
    if any(len(roles.get(role, ())) != 1 for role in ("observation", "action")):
        raise InputError("Each episode needs its observations in one field, and its actions in one.")

    def each(name: str) -> list[Any]:
        if lacking := [index for index, episode in enumerate(episodes) if name not in episode]:
            raise InputError(f"Episode {lacking[0]} has no {name!r}, which other episodes have.")
        return [episode[name] for episode in episodes]

    lengths = np.array([_count(part, index) for index, part in enumerate(each(roles["reward"][0]))])
    layout = None if options.observation_space is None else as_layout(options.observation_space)
    observations, finals = _steps(each(roles["observation"][0]), layout, "observations", lengths, one_more=True)
    role_of = {name: role for role, columns in roles.items() for name in columns}

    @functools.cache
    def fetch(name: str) -> Any:
        role = role_of.get(name)
        if role == "observation":
            return observations
        if role in FLAGS:
            return _flags(each(name), role, lengths)
        if role in ("action", "next_observation"):
            return _steps(each(name), layout if role != "action" else None, role, lengths)[0]
        return _by_step(each(name), name, lengths)

    table = Table(names, int(lengths.sum()), fetch, place_in_episodes(lengths), decimal=options.decimal, typed=True)
    # A field with lists in its steps is not worth joining only to see whether it contradicts the reading.
    table = replace(table, scalar_names=[name for name in names if _is_scalar_by_step(episodes[0].get(name))])
    if lines is not None:
        owners = np.repeat(lines, lengths)
        table = replace(table, lines=owners, unit="line", locate=lambda row: _in_line(row, owners))
    roles = _usable(roles, table, options)
    if finals is None and are_batches(table, roles, options, lengths):
        table.findings.notes.append(f"The {len(lengths):,} items are batches of steps, and were joined.")
        return read_table(table, options, roles)
    return read_table(table, options, roles, lengths, finals)


def _fields(item: Any, index: int) -> Mapping[str, Any]:
    item = by_part(item, None, f"episode {index}") if isinstance(item, list) else item
    if isinstance(item, Mapping):
        steps = item.get("steps")  # RLDS keeps them apart from the episode's own fields
        if np.iterable(steps) and not {"reward", "rewards"} & set(item):
            steps = steps if isinstance(steps, Mapping) else by_part(list(steps), None, f"episode {index}")
            item = (
                {**{key: item[key] for key in item if key != "steps"}, **steps} if isinstance(steps, Mapping) else item
            )
        return named_fields(item)
    if hasattr(item, "_asdict"):
        return item._asdict()
    if hasattr(item, "__dict__"):
        return vars(item)
    raise InputError(f"Episode {index} is a {type(item).__name__}. Give a dict of observations, actions and rewards.")


def _usable(roles: Roles, table: Table, options: Options) -> Roles:
    """Without the roles that a field has only by its name, and cannot fill: an episode does not need them."""

    def fills(role: str, name: str) -> bool:
        if role not in ("episode", "step", "target_prob") or not options.leaves_open(role):
            return True
        try:
            cells = table.fetch(name)
        except InputError:
            return False
        return isinstance(cells, np.ndarray) and cells.dtype.kind in {"episode": "iuU", "step": "iuf"}.get(role, "")

    return {role: names for role, names in roles.items() if all(fills(role, name) for name in names)}


def _in_line(row: int, owners: np.ndarray) -> str:
    return f"step {row - int(np.searchsorted(owners, owners[row]))} of row {owners[row]}"


def _count(rewards: Any, index: int) -> int:
    if not _has_steps(rewards):
        raise InputError(f"The rewards of episode {index} need one value for each step, but are {rewards!r:.60}.")
    if not len(rewards):
        raise InputError(f"Episode {index} has no steps. Remove it.")
    return len(rewards)


def _has_steps(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping) and getattr(value, "ndim", 1) > 0


def _is_scalar_by_step(value: Any) -> bool:
    first: Any = next(iter(value), None) if _has_steps(value) else value
    return not isinstance(first, Mapping) and not (_has_steps(first) and len(first) > 1)


def _by_step(values: list[Any], name: str, lengths: np.ndarray) -> Any:
    """One value for each step. A value for the state after the last step, such as its time, is left out."""
    parts = []
    for index, (value, length) in enumerate(zip(values, lengths.tolist(), strict=True)):
        if _has_steps(value) and len(value) not in (length, length + 1):
            raise InputError(f"Episode {index} has {length} rewards, but {len(value)} values of {name!r}.")
        if not _has_steps(value):
            value = [from_tensor(value)] * length
        parts.append(from_tensor(value)[:length] if hasattr(value, "ndim") else [*map(from_tensor, value)][:length])
    try:
        if (joined := np.concatenate(parts)).dtype != object:
            return joined
    except ValueError:
        pass
    return [cell for part in parts for cell in part]


def _steps(values: list[Any], layout: Any, name: str, lengths: np.ndarray, one_more: bool = False) -> tuple[Any, Any]:
    """Like `_joined`, but text and empty cells are left for the table's reader."""
    ends = (cell for value in values if _has_steps(value) and len(value) for cell in (next(iter(value)), [*value][-1]))
    if isinstance(values[0], list) and any(cell is None or isinstance(cell, str) for cell in ends):
        return _by_step(values, name, lengths), None
    return _joined(values, layout, name, lengths, one_more)


def _flags(values: list[Any], role: str, lengths: np.ndarray) -> np.ndarray:
    flags = np.zeros(lengths.sum(), bool)
    for index, (value, length, end) in enumerate(zip(values, lengths, lengths.cumsum(), strict=True)):
        value, rows = ([value], 1) if not isinstance(value, list) and np.ndim(value) == 0 else (value, length)
        flags[end - rows : end] = as_flags(value, f"{role} of episode {index}", rows)
    return flags


def _joined(values: list[Any], layout: Any, name: str, lengths: np.ndarray, one_more: bool = False) -> tuple[Any, Any]:
    """Concatenate the episodes' steps. With `one_more`, a row past the last step is the final observation."""
    values = [by_part(value, layout, f"{name} of episode {index}") for index, value in enumerate(values)]
    if isinstance(values[0], Mapping | tuple):
        keys = [sorted(v) if isinstance(v, Mapping) else isinstance(v, tuple) and [*range(len(v))] for v in values]
        if differing := [index for index, own in enumerate(keys) if own != keys[0]]:
            raise InputError(f"The {name} of episode {differing[0]} do not have the parts of episode 0.")
        spaces = dict(enumerate(layout)) if isinstance(layout, tuple) else layout if isinstance(layout, dict) else {}
        parts = {
            key: _joined([value[key] for value in values], spaces.get(key), f"{name}[{key!r}]", lengths, one_more)
            for key in keys[0] or ()
        }
        steps, finals = ({key: part[side] for key, part in parts.items()} for side in (0, 1))
        if any(final is None for final in leaves(finals)):
            return (steps if isinstance(values[0], Mapping) else tuple(steps.values())), None
        return (steps, finals) if isinstance(values[0], Mapping) else (tuple(steps.values()), tuple(finals.values()))
    arrays = [as_array(value, f"{name} of episode {index}") for index, value in enumerate(values)]
    extra = int(one_more and len(arrays[0]) == lengths[0] + 1)
    for index, (array, length) in enumerate(zip(arrays, lengths, strict=True)):
        if array.shape != (length + extra, *arrays[0].shape[1:]):
            raise InputError(
                f"Episode {index} has {length} rewards, so its {name} should have shape "
                f"{(int(length) + extra, *arrays[0].shape[1:])}, not {array.shape}."
                + " Give T observations in every episode, or T + 1 in every episode."
                * one_more
            )
    steps_only = np.concatenate([array[: len(array) - extra] for array in arrays])
    return steps_only, np.stack([array[-1] for array in arrays]) if extra else None
