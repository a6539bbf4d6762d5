"""Stable-Baselines3's replay buffers: rings of [rows, environments], read without importing it."""

from dataclasses import replace
from typing import Any

import numpy as np

from qmmr_torch.data.chaining import follows_on
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.layouts import as_action_space
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.tables import read_table
from qmmr_torch.data.spaces import map_leaves
from qmmr_torch.errors import InputError


def read_buffer(buffer: Any, options: Options) -> Episodes:
    """Read each environment's steps from the oldest on. Episodes whose first steps were overwritten are dropped."""
    if not hasattr(buffer, "dones"):
        raise InputError(
            f"A {type(buffer).__name__} does not hold logs that can be read. Give an agent's replay_buffer."
        )
    if options.columns:
        raise InputError("columns do not apply to a replay buffer: leave them out.")
    shared = buffer.optimize_memory_usage  # then the row at `pos` holds only the newest step's next observation
    count = buffer.buffer_size - shared if buffer.full else buffer.pos
    if not count:
        raise InputError("There are no episodes: the replay buffer is empty.")
    rows = np.tile(np.arange(buffer.pos - count, buffer.pos) % buffer.buffer_size, buffer.n_envs)
    streams = np.repeat(np.arange(buffer.n_envs), count)

    def flat(ring: Any) -> Any:
        return map_leaves(lambda leaf: leaf[rows, streams], ring)

    done, timeouts = flat(buffer.dones) > 0, flat(buffer.timeouts) > 0
    columns = {
        "observations": flat(buffer.observations),
        "actions": flat(buffer.actions),
        "rewards": flat(buffer.rewards),
    }
    ends = done | np.append(np.diff(streams) > 0, True)
    if not shared:
        columns["next_observations"] = flat(buffer.next_observations)
        # A second call of `learn` resets the environments, and flags nothing.
        ends[:-1] |= ~follows_on(columns["observations"], columns["next_observations"])
    columns |= {"terminated": done & ~timeouts} if buffer.handle_timeout_termination else {"done": done}
    columns["episode"] = ends.cumsum() - ends
    table = Table(
        list(columns), len(rows), columns.__getitem__, lambda row: f"row {rows[row]} of environment {streams[row]}"
    )
    table = replace(table, lines=rows, typed=True)
    if buffer.full:
        whole = columns["episode"] != np.repeat(columns["episode"][::count], count)
        if not whole.any():
            raise InputError("The replay buffer has wrapped around, and holds no episode from its start.")
        table = table.take(whole)
        table.findings.notes.append(f"{(~whole).sum():,} rows of episodes whose starts were overwritten were dropped.")
    spaces = {name: getattr(buffer, name) for name in ("observation_space", "action_space")}
    spaces |= {name: getattr(options, name) for name in spaces if getattr(options, name) is not None}
    # Its agents store real actions scaled to [-1, 1].
    scaled = options.normalized is not False and as_action_space(spaces["action_space"]).low is not None
    known: dict[str, Any] = {"normalized": scaled, "observed": "before", "autoreset": False, "columns": {"valid": None}}
    return read_table(table, replace(options, **spaces, **known))
