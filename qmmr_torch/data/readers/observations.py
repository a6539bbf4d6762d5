"""A table's observations: their columns, their empty cells, their space, and what follows each row."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qmmr_torch.data.assembly import shapes_of
from qmmr_torch.data.chaining import follows_on
from qmmr_torch.data.layouts import as_layout, infer_space
from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.fillers import Steps
from qmmr_torch.data.readers.names import words
from qmmr_torch.data.readers.options import Options, Roles
from qmmr_torch.data.readers.variables import (
    Variable,
    are_whole,
    category,
    is_bare,
    joined,
    read_variable,
    side_by_side,
)
from qmmr_torch.data.reading import Column
from qmmr_torch.data.spaces import MAX_CATEGORIES, Layout, Space, leaves, map_leaves, named_leaves
from qmmr_torch.errors import InputError, advice

FEW_CODES = 32  # whole numbers within this range are categories in any observation
ROWS_PER_STATE = 5  # beyond it, an observation of one column is a category if its values recur this often


@dataclass(frozen=True)
class States:
    """Observations by row and, if the logs have them, the final one of each episode.

    Attributes:
        layout: None if the arrays' types are to decide.
        chained: [rows - 1], whether each row's next observation is that of the row after it, if both are logged.
    """

    values: Any
    finals: Any = None
    layout: "Layout | None" = None
    variables: list[Variable] = field(default_factory=list)
    chained: np.ndarray | None = None


def read_states(steps: Steps, roles: Roles, options: Options, finals: Any = None) -> States:
    """Read the observations of rows that are in order. `finals` are those that the source gives apart from its rows."""
    layout = None if options.observation_space is None else as_layout(options.observation_space)
    if "observation" not in roles:
        return States(np.zeros(steps.table.rows), None, layout or Space((), (1,), inferred=True))
    names, twins = roles["observation"], roles.get("next_observation")
    if twins is not None:
        if len(twins) != len(names):
            raise InputError(f"The observation has the columns {names}, but the next observation has {twins}.")
        by_name = {words(twin).removeprefix("next_").removeprefix("new_").removesuffix("_next"): twin for twin in twins}
        if sorted(by_name) == sorted(map(words, names)):
            twins = [by_name[words(name)] for name in names]
    read = _from_arrays if steps.table.holds_arrays(names) else _from_cells
    return read(steps, roles, options, twins, States(None, finals, layout))


def _gap_advice() -> str:
    return (
        f"Fill it in, or pass {advice(missing='keep')} to leave it unknown, or {advice(missing='previous')} for the "
        "episode's last known value."
    )


def _from_arrays(steps: Steps, roles: Roles, options: Options, twins: list[str] | None, known: States) -> States:
    table, (name,), lasts = steps.table, roles["observation"], steps.lengths.cumsum() - 1
    values, finals, chained = table.arrays(name, known.layout, "observations"), known.finals, None
    if finals is None and (twins or steps.following):
        source, twin = (table, twins[0]) if twins else (steps.following or table, name)
        following = source.arrays(twin, known.layout or shapes_of(values), "next_observations")
        finals, chained = map_leaves(lambda leaf: leaf[lasts], following), follows_on(values, following)
    if options.missing == "previous":
        values = map_leaves(lambda leaf: _carried_forward(leaf, steps.lengths), values)
        finals = finals if finals is None else map_leaves(lambda final, leaf: _or(final, leaf[lasts]), finals, values)
    for path, leaf in named_leaves(values, name) if options.missing is None else ():
        if leaf.dtype.kind == "f" and np.isnan(leaf.min()):
            row = int(np.isnan(leaf.reshape(len(leaf), -1).min(1)).argmax())
            raise InputError(f"{path} is NaN at {table.place(row)}. {_gap_advice()}")
    first = leaves(values)[0]
    column = Column(name, "observation", "numbers" if first.dtype.kind == "f" else "whole numbers", first.shape[1:])
    column = column if first is values else Column(name, "observation", "several arrays")
    return States(values, finals, known.layout, [Variable(column, first)], chained)


def _from_cells(steps: Steps, roles: Roles, options: Options, twins: list[str] | None, known: States) -> States:
    table, lasts, gaps = steps.table, steps.lengths.cumsum() - 1, options.missing is not None
    states, ends, chained, remedy = [], [], None, _gap_advice()
    for index, name in enumerate(roles["observation"]):
        twin = Cells(table, twins[index], gaps, remedy) if twins else None
        if twin is None and steps.following is not None:
            twin = Cells(steps.following, name, gaps, remedy)
        state, *following = read_variable("observation", roles, Cells(table, name, gaps, remedy), twin)
        for each in following:
            if each.values.size != state.values.size:
                shapes = f"shape {state.values.shape}, but next observations {each.values.shape}"
                raise InputError(f"Observations in column {name!r} have {shapes}.")
            chained = follows_on(state.values, each.values) & (True if chained is None else chained)
        pair = [
            state,
            *(replace(each, values=each.values[lasts].reshape(-1, *state.column.shape)) for each in following),
        ]
        state, *end = _with_gaps_handled(pair, steps, options) if gaps else pair
        states.append(state)
        ends += end
    bare = is_bare("observation", roles, options)
    values, finals = joined(states, bare), joined(ends, bare) if ends else None
    layout = known.layout or space_of(states, ends, values.shape[1:], roles)
    if values.dtype.kind != "f" and values.ndim <= 2:
        # As if read from text: real entries are floats however they were typed, and categories become integers later.
        values, finals = values.astype(np.float64), None if finals is None else finals.astype(np.float64)
    return States(values, finals, layout, states, chained)


def _with_gaps_handled(pair: list[Variable], steps: Steps, options: Options) -> list[Variable]:
    """Fill in a column and its final values if asked to. In a category, a gap that remains is the last label, ""."""
    arrays = [each.values for each in pair]
    if not (empty := sum(int(np.isnan(array).sum()) for array in arrays)):
        return pair
    if options.missing == "previous":
        state = _carried_forward(arrays[0], steps.lengths)
        arrays = [state, *(_or(final, state[steps.lengths.cumsum() - 1]) for final in arrays[1:])]
    left, labels = sum(int(np.isnan(array).sum()) for array in arrays), pair[0].labels
    done = {"took the episode's last known value": empty - left, "stayed unknown": left}
    counted = " and ".join(f"{count:,} {what}" for what, count in done.items() if count)
    steps.table.findings.notes.append(f"Of the empty cells in {pair[0].name}, {counted}.")
    if left and labels is not None:
        arrays, labels = [np.nan_to_num(array, nan=len(labels)) for array in arrays], [*labels, ""]
    return [Variable(each.column, array, labels) for each, array in zip(pair, arrays, strict=True)]


def _carried_forward(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Each NaN as the last value before it in its own episode, if there is one."""
    if values.dtype.kind != "f" or not np.isnan(values.min()):
        return values
    known = ~np.isnan(values)
    known[lengths.cumsum() - lengths] = True
    rows = np.arange(len(values)).reshape(-1, *(1,) * (values.ndim - 1))
    return np.take_along_axis(values, np.maximum.accumulate(np.where(known, rows, 0)), 0)


def _or(values: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)


def space_of(states: list[Variable], ends: list[Variable], shape: tuple[int, ...], roles: Roles) -> Space:
    """Decide by the values, never by how they were typed, so that 1.0 saved as 1 changes nothing."""
    if len(shape) > 1:
        values = states[0].values
        return infer_space("observations", values) if values.dtype == np.uint8 else Space(shape)
    entries: list[Space] = []
    alone = int(np.prod(shape)) == 1
    for index, variable in enumerate(states):
        for entry, values in enumerate(variable.values.reshape(len(variable.values), -1).T):
            if ends:
                values = np.append(values, ends[index].values.reshape(len(ends[index].values), -1)[:, entry])
            declared = variable.labels is not None or (
                variable.name in roles.get("categorical", ()) and not np.isnan(values).any()
            )
            inferred = variable.name not in roles.get("continuous", ()) and _look_like_codes(values, alone)
            entries.append(category(variable, values) if declared or inferred else Space(()))
    return side_by_side(entries, shape)


def _look_like_codes(values: np.ndarray, alone: bool) -> bool:
    if not are_whole(values):
        return False
    span = float(values.max()) - min(0.0, float(values.min())) + 1
    if span <= FEW_CODES:
        return True
    return alone and span <= min(len(values), MAX_CATEGORIES) and len(np.unique(values)) * ROWS_PER_STATE <= len(values)
