"""The columns of a table's observations or actions as one array, and which of them are categories."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qmmr_torch.data.layouts import infer_space
from qmmr_torch.data.readers.cells import Table
from qmmr_torch.data.spaces import MAX_CATEGORIES, Space
from qmmr_torch.errors import InputError

FEW_CODES = 32  # whole numbers within this range are categories in any observation
ROWS_PER_STATE = 5  # beyond it, an observation of one column is a category if its values recur this often


@dataclass(frozen=True)
class Variable:
    """One column as [rows, ...] numbers; for text, the codes of `labels`."""

    name: str
    values: np.ndarray
    labels: list[str] | None = None


def read_variable(table: Table, name: str, roles: Mapping[str, list[str]], twin: str | None = None) -> list[Variable]:
    """Read a column, and the `twin` that holds its next value, with one set of codes, in sorted order."""
    names = [name] if twin is None else [name, twin]
    declared = name in roles.get("categorical", ())
    try:
        first = table.numbers(name) if name in roles.get("continuous", ()) else table.numbers_or_none(name)
    except InputError:
        if not declared:
            raise
        first = None
    if first is not None and (not declared or _are_whole(first)):
        return [Variable(name, first), *(Variable(other, table.numbers(other)) for other in names[1:])]
    columns = [table.labels(column) for column in names]
    labels = sorted({label for own, _ in columns for label in own})
    if len(labels) > MAX_CATEGORIES:
        raise InputError(f"Column {name!r} has {len(labels):,} different labels, past the limit of {MAX_CATEGORIES:,}.")
    if not declared:
        _check_spelling(table, name, *columns[0])
    code_of = {label: code for code, label in enumerate(labels)}
    return [
        Variable(column, np.array([code_of[label] for label in own])[codes], labels)
        for column, (own, codes) in zip(names, columns, strict=True)
    ]


def joined(variables: list[Variable], bare: bool) -> np.ndarray:
    """Put columns side by side as [rows, entries]; a `bare` column keeps the shape of its cells."""
    if bare:
        return variables[0].values
    parts = [variable.values.reshape(len(variable.values), -1) for variable in variables]
    return np.concatenate(parts, axis=1)


def observation_space(
    variables: list[Variable], shape: tuple[int, ...], roles: Mapping[str, list[str]], finals: np.ndarray | None
) -> Space:
    """Decide by the values, never by how they were typed, so that 1.0 saved as 1 changes nothing."""
    if len(shape) > 1:
        values = variables[0].values
        return infer_space("observations", values) if values.dtype == np.uint8 else Space(shape)
    entries: list[Space] = []
    alone = int(np.prod(shape)) == 1
    for variable in variables:
        for values in variable.values.reshape(len(variable.values), -1).T:
            if finals is not None:
                values = np.append(values, finals.reshape(len(finals), -1)[:, len(entries)])
            declared = variable.labels is not None or variable.name in roles.get("categorical", ())
            inferred = variable.name not in roles.get("continuous", ()) and _look_like_codes(values, alone)
            entries.append(_codes(variable, values) if declared or inferred else Space(()))
    return _side_by_side(entries, shape)


def action_space(variables: list[Variable], shape: tuple[int, ...], roles: Mapping[str, list[str]]) -> Space:
    """Actions are categories if they are all text or whole numbers."""
    if all(_are_whole(variable.values) and variable.name not in roles.get("continuous", ()) for variable in variables):
        columns = [(each, values) for each in variables for values in each.values.reshape(len(each.values), -1).T]
        return _side_by_side([_codes(*column) for column in columns], shape)
    if text := [variable.name for variable in variables if variable.labels is not None]:
        raise InputError(f"Actions must be all categories or all real numbers, but only {text} are text.")
    return Space(shape)


def _are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or bool((values == np.floor(values)).all())


def _look_like_codes(values: np.ndarray, alone: bool) -> bool:
    if not _are_whole(values):
        return False
    span = float(values.max()) - min(0.0, float(values.min())) + 1
    if span <= FEW_CODES:
        return True
    return alone and span <= min(len(values), MAX_CATEGORIES) and len(np.unique(values)) * ROWS_PER_STATE <= len(values)


def _codes(variable: Variable, values: np.ndarray) -> Space:
    if variable.labels is not None:
        return Space((), (len(variable.labels),))
    return infer_space(f"Column {variable.name!r}", values.astype(np.int64))


def _side_by_side(entries: list[Space], shape: tuple[int, ...]) -> Space:
    counts = tuple(entry.counts[0] if entry.counts else 0 for entry in entries)
    starts = tuple(entry.starts[0] if entry.counts else 0 for entry in entries)
    return Space(shape, counts, starts, inferred=any(entry.inferred for entry in entries))


def _check_spelling(table: Table, name: str, labels: list[str], codes: np.ndarray) -> None:
    spellings: dict[str, str] = {}
    for code, label in enumerate(labels):
        if (other := spellings.setdefault(" ".join(label.casefold().split()), label)) != label:
            raise table.error(
                int((codes == code).argmax()),
                name,
                f"{label!r} may be the same as {other!r}. Spell them alike or, if they differ, pass "
                f"columns={{'categorical': [{name!r}]}}.",
            )
