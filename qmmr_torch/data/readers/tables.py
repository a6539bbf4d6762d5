"""From a table with one row a step to episodes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmmr_torch.data.arrays import as_tensor
from qmmr_torch.data.checks import Place
from qmmr_torch.data.episodes import Episodes, assemble
from qmmr_torch.data.readers import variables
from qmmr_torch.data.readers.behavior import behavior_log_prob
from qmmr_torch.data.readers.cells import Table
from qmmr_torch.data.readers.endings import FLAGS, which_terminated
from qmmr_torch.data.readers.options import Options, plain
from qmmr_torch.data.readers.row_order import episode_rows
from qmmr_torch.data.readers.variables import Variable, joined, read_variable
from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError

SUM_TOLERANCE = 0.02  # for probabilities that were rounded when saved


def are_rows(items: Sequence[Any], options: Options) -> bool:
    """Whether a list holds dicts with one reward each, as opposed to whole episodes."""
    if not items or not isinstance(items[0], Mapping):
        return False
    first = {str(name): value for name, value in items[0].items()}
    rewards = [first[name] for name in options.matches("reward", list(first))]
    return not any(isinstance(reward, list | tuple) or np.ndim(reward) for reward in rewards)


def read_rows(rows: Sequence[Any], options: Options, place: Place = "row {}".format) -> Episodes:
    """Read a list of dicts. A dict within one gives columns such as observation_speed."""
    for index, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise InputError(f"Every row must be an object with named values, but {place(index)} is {row!r:.60}.")
    if any(isinstance(value, Mapping) for value in rows[0].values()):
        rows = [_flattened(row, "") for row in rows]
    keys = {str(key): key for key in dict.fromkeys(key for row in rows for key in row)}
    table = Table(list(keys), len(rows), lambda name: [row.get(keys[name]) for row in rows], place, options.decimal)
    return read_table(table, options)


def read_table(table: Table, options: Options) -> Episodes:
    """Find each role's columns, put the rows in order, and check them."""
    roles = options.resolve(table.names)
    if table.rows == 0:
        raise InputError("There are no episodes: the table has no rows.")
    if both := set(roles.get("categorical", ())) & set(roles.get("continuous", ())):
        raise InputError(f"Column {min(both)!r} cannot be both categorical and continuous.")
    rewards = table.scalars(roles["reward"][0])
    flags = {role: table.flags(roles[role][0]) for role in FLAGS if role in roles}
    order, lengths = episode_rows(table, roles, flags, options.ends)

    def place(row: int) -> str:
        return table.place(int(order[row]))

    terminated = np.ones(len(lengths), bool)
    if flags or "episode" in roles:
        terminated = which_terminated(lengths, {role: flag[order] for role, flag in flags.items()}, options.ends, place)

    states, observations, following = _observations(table, roles, options)
    finals = None if following is None else following[order[lengths.cumsum() - 1]]
    layout = options.observation_space
    if layout is None:
        layout = variables.observation_space(states, observations.shape[1:], roles, finals)
    if observations.dtype.kind != "f" and observations.ndim <= 2:
        # As if read from text: real entries are floats however they were typed, and categories become integers later.
        observations, finals = observations.astype(np.float64), None if finals is None else finals.astype(np.float64)

    choices = [read_variable(table, name, roles)[0] for name in roles["action"]]
    actions = joined(choices, bare=len(choices) == 1)
    space = options.action_space
    if space is None:
        space = variables.action_space(choices, actions.shape[1:], roles)
        if space.size == 1 and (space.counts or not _is_bare("action", roles, options)):
            space = replace(space, shape=() if space.counts else (1,))
    target = None
    if "target_prob" in roles:
        target, first_code = _target_probabilities(table, roles["target_prob"], choices[0].labels)
        if options.action_space is None and space.counts and space.size == 1:
            # The columns also tell of actions that were never logged.
            space = Space((), (target.shape[1],), (space.starts[0] if first_code is None else first_code,))

    behavior: dict[str, Any] = {
        role: table.scalars(roles[role][0])[order] for role in ("behavior_prob", "behavior_log_prob") if role in roles
    }
    episodes = assemble(
        observations[order],
        actions[order],
        rewards[order],
        lengths,
        terminated,
        final_observations=finals,
        behavior_log_prob=behavior_log_prob(behavior, space, place),
        observation_space=layout,
        action_space=space,
        place=place,
    )
    if target is not None and target.shape[1] != episodes.action_space.choices:
        raise InputError(f"target_prob needs one column for each discrete action, but has {target.shape[1]}.")
    return replace(
        episodes,
        source_rows=as_tensor(order) if (np.diff(order) < 0).any() else None,
        categories={each.name.strip(): each.labels for each in (*states, *choices) if each.labels is not None},
        target_probabilities=None if target is None else as_tensor(target[order]),
    )


def _observations(
    table: Table, roles: Mapping[str, list[str]], options: Options
) -> tuple[list[Variable], np.ndarray, np.ndarray | None]:
    """The observation's columns, their values side by side, and those of the next observation if it is logged."""
    if "observation" not in roles:
        constant = Variable("observation", np.zeros(table.rows, np.int64))
        return [constant], constant.values, None
    names, twins = roles["observation"], roles.get("next_observation")
    if twins is not None:
        if len(twins) != len(names):
            raise InputError(f"The observation has the columns {names}, but the next observation has {twins}.")
        by_name = {plain(twin): twin for twin in twins}
        if all(f"next_{plain(name)}" in by_name for name in names):
            twins = [by_name[f"next_{plain(name)}"] for name in names]
    pairs = [read_variable(table, name, roles, twins[index] if twins else None) for index, name in enumerate(names)]
    bare = _is_bare("observation", roles, options)
    states = [pair[0] for pair in pairs]
    observations = joined(states, bare)
    following = joined([pair[1] for pair in pairs], bare) if twins else None
    if following is not None and following.shape != observations.shape:
        raise InputError(f"Observations have shape {observations.shape}, but next observations {following.shape}.")
    return states, observations, following


def _is_bare(role: str, roles: Mapping[str, list[str]], options: Options) -> bool:
    """One column named as such is a scalar; a list or a pattern makes a vector, even of one entry."""
    if len(roles[role]) > 1:
        return False
    if role in options.columns:
        return isinstance(options.columns[role], str) and not options.columns[role].endswith("*")
    return "_" not in plain(roles[role][0])


def _target_probabilities(table: Table, names: list[str], labels: list[str] | None) -> tuple[np.ndarray, int | None]:
    """The target's probabilities in the order of the actions' codes, and the first code if the names give it."""
    first_code = None
    suffixes = [name.strip().rpartition("_")[2] for name in names]
    if labels is not None:
        by_label = [[name for name in names if f"_{plain(name)}".endswith(f"_{plain(label)}")] for label in labels]
        matched = [min(found, key=len) for found in by_label if found]
        if sorted(matched) != sorted(names):
            raise InputError(f"target_prob needs one column that ends in each action of {labels}, but has {names}.")
        names = matched
    elif len(names) > 1 and all(suffix.removeprefix("-").isdecimal() for suffix in suffixes):
        codes = sorted(map(int, suffixes))
        if codes != list(range(codes[0], codes[0] + len(codes))):
            raise InputError(f"target_prob needs one column for every action from {codes[0]} to {codes[-1]}: {names}.")
        names, first_code = [names[index] for index in np.argsort([int(suffix) for suffix in suffixes])], codes[0]
    values = joined([Variable(name, table.numbers(name)) for name in names], bare=False).astype(np.float64)
    wrong = (values < 0).any(1) | (np.abs(values.sum(1) - 1) > SUM_TOLERANCE)
    if wrong.any():
        row = int(wrong.argmax())
        cause = "log-probabilities" if abs(np.exp(values[row].clip(max=1)).sum() - 1) < 0.1 else "logits or Q-values"
        raise table.error(
            row,
            names[0],
            f"the target's probabilities {values[row, :8].tolist()} must be at least 0 and sum to 1, with one column "
            f"for each action. Are they {cause}?",
        )
    return values / values.sum(1, keepdims=True), first_code


def _flattened(row: Mapping[Any, Any], prefix: str) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in row.items():
        flat |= _flattened(value, f"{prefix}{key}_") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat
