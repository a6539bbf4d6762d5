"""Flat arrays with one row a step, as in D4RL: from a dict, an .npz file or an HDF5 file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qmmr_torch.data.archives import member_names, read_members
from qmmr_torch.data.arrays import as_column, as_flags
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.readers.behavior import behavior_log_prob
from qmmr_torch.data.readers.cells import Table
from qmmr_torch.data.readers.endings import FLAGS, lengths_from_flags, which_terminated
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.tables import read_table

TABLE_ROLES = {"episode", "step", "target_prob", "categorical", "continuous"}


def read_npz(path: Path, options: Options) -> Episodes:
    """Read an .npz file that other code wrote."""
    return read_named(member_names(path), lambda names: read_members(path, names), options)


def read_arrays(arrays: Mapping[Any, Any], options: Options) -> Episodes:
    """Read a dict of arrays."""
    by_name = {str(key): key for key in arrays}
    return read_named(list(by_name), lambda names: {name: arrays[by_name[name]] for name in names}, options)


def read_named(names: list[str], fetch: Callable[[list[str]], Mapping[str, Any]], options: Options) -> Episodes:
    """Fetch the arrays that have a role, and no others, and split them into episodes."""
    roles = options.resolve(names)
    arrays = fetch(list(dict.fromkeys(name for columns in roles.values() for name in columns)))
    if TABLE_ROLES & set(roles) or "observation" not in roles or max(map(len, roles.values())) > 1:
        return read_table(Table.of_columns(arrays), options)
    fields = {role: arrays[name] for role, (name,) in roles.items()}
    rewards = as_column(fields["reward"], roles["reward"][0])
    place = "row {}".format
    flags = {role: as_flags(fields[role], roles[role][0], len(rewards)) for role in FLAGS if role in fields}
    lengths = lengths_from_flags(flags or {"truncated": np.ones(len(rewards), bool)}, options.ends)
    ends, terminated = np.zeros((2, len(rewards)), bool)
    ends[lengths.cumsum() - 1] = True
    terminated[ends] = which_terminated(lengths, flags, options.ends, place) if flags else True
    return Episodes.from_transitions(
        fields["observation"],
        fields["action"],
        rewards,
        terminated,
        ends,
        fields.get("next_observation"),
        behavior_log_prob(fields, options.action_space, place),
        options.observation_space,
        options.action_space,
    )
