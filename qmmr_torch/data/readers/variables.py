"""The columns of a table's observations or actions as one array, and which of them are categories."""

from dataclasses import dataclass, replace

import numpy as np

from qmmr_torch.data.arrays import chunks
from qmmr_torch.data.layouts import infer_space
from qmmr_torch.data.readers.cells import TRUTHS, Cells
from qmmr_torch.data.readers.labels import check_spelling, label_warnings
from qmmr_torch.data.readers.names import mapping, plain
from qmmr_torch.data.readers.numerals import NEGATIVE
from qmmr_torch.data.readers.options import Options, Roles
from qmmr_torch.data.reading import Column
from qmmr_torch.data.spaces import MAX_CATEGORIES, Space
from qmmr_torch.errors import InputError


@dataclass(frozen=True)
class Variable:
    """One column as [rows, ...] numbers; for text, the codes of `labels`. An empty cell is NaN in either."""

    column: Column
    values: np.ndarray
    labels: list[str] | None = None

    @property
    def name(self) -> str:
        return self.column.name


def read_variable(role: str, roles: Roles, cells: Cells, twin: Cells | None = None) -> list[Variable]:
    """Read a column, and the `twin` that holds its next value, with one set of codes, in sorted order."""
    name, both = cells.name, [cells] if twin is None else [cells, twin]
    declared, continuous = (name in roles.get(kind, ()) for kind in ("categorical", "continuous"))
    try:
        first = cells.numbers(units=True) if continuous else cells.numbers_or_none()
    except InputError:
        if not declared:
            raise
        first = None
    if declared and first is not None and cells.plain_numbers is None and first.ndim == 1:
        first = None if any(map(NEGATIVE.fullmatch, cells.labels[0])) else first  # (1) and (2) are labels then
    if first is not None and cells.gaps and np.isnan(first).all():
        raise InputError(f"Column {name!r} has no values at all. Leave it out of the {role}.")
    if first is not None and (not declared or are_whole(first) or (cells.gaps and _are_whole_or_gaps(first))):
        column = _numeric_column(cells, role, first)
        numbers = [Variable(column, first), *(Variable(column, other.numbers(units=continuous)) for other in both[1:])]
        # Declared codes stay as logged, unless they are too large to index, or one must stand for a gap.
        if declared and first.ndim == 1 and not all(np.abs(each.values).max() < MAX_CATEGORIES for each in numbers):
            return renumbered(numbers)
        return numbers
    labels = sorted({label for each in both for label in each.labels[0]})
    if len(labels) > MAX_CATEGORIES:
        raise InputError(f"Column {name!r} has {len(labels):,} different labels, past the limit of {MAX_CATEGORIES:,}.")
    if not declared:
        check_spelling(cells)
        cells.table.findings.warnings.extend(label_warnings(cells, role))
    code_of = {label: code for code, label in enumerate(labels)}
    variables = []
    for own, codes in (each.labels for each in both):
        lookup = np.array([code_of[label] for label in own] + [np.nan] * bool((codes < 0).any()))
        variables.append(Variable(Column(name, role, "text"), lookup[codes], labels))
    return variables


def renumbered(variables: list[Variable]) -> list[Variable]:
    """Whole numbers as labels with the codes 0, 1, 2, ..., in ascending order."""
    known = np.unique(np.concatenate([each.values for each in variables]))
    known = known[~np.isnan(known)]
    if len(known) > MAX_CATEGORIES:
        raise InputError(f"Column {variables[0].name!r} has {len(known):,} values, past the limit for a category.")
    column, labels = replace(variables[0].column, kind="numbered labels"), [str(int(value)) for value in known]
    codes = [np.where(np.isnan(each.values), np.nan, known.searchsorted(each.values)) for each in variables]
    return [Variable(column, values, labels) for values in codes]


def joined(variables: list[Variable], bare: bool) -> np.ndarray:
    """Put columns side by side as [rows, entries]; a `bare` column keeps the shape of its cells."""
    if bare:
        return variables[0].values
    parts = [variable.values.reshape(len(variable.values), -1) for variable in variables]
    return np.concatenate(parts, axis=1)


def is_bare(role: str, roles: Roles, options: Options) -> bool:
    """One column named as such is a scalar; a list or a pattern makes a vector, even of one entry."""
    if len(roles[role]) > 1:
        return False
    if role in options.columns:
        return isinstance(options.columns[role], str) and not options.columns[role].endswith("*")
    return "_" not in plain(roles[role][0])


def are_whole(values: np.ndarray) -> bool:
    """Whether all values are whole numbers, whatever their type."""
    if values.dtype.kind != "f":
        return True
    return all((block == np.floor(block)).all() for part in (values[:100], values) for _, block in chunks(part))


def category(variable: Variable, values: np.ndarray) -> Space:
    """The space of one entry of a variable whose `values` are codes."""
    if variable.labels is not None:
        return Space((), (len(variable.labels),))
    low, high = int(values.min()), int(values.max())
    if high - min(0, low) >= MAX_CATEGORIES:
        raise InputError(
            f"Column {variable.name!r} holds whole numbers from {low:,} to {high:,}, past the limit for codes. If they "
            f"are ids, pass {mapping(categorical=[variable.name])}; if amounts, {mapping(continuous=[variable.name])}."
        )
    return infer_space(f"Column {variable.name!r}", np.array([low, high]))


def side_by_side(entries: list[Space], shape: tuple[int, ...]) -> Space:
    """One space from those of its entries."""
    counts = tuple(entry.counts[0] if entry.counts else 0 for entry in entries)
    starts = tuple(entry.starts[0] if entry.counts else 0 for entry in entries)
    return Space(shape, counts, starts, inferred=any(entry.inferred for entry in entries))


def _are_whole_or_gaps(values: np.ndarray) -> bool:
    return are_whole(np.nan_to_num(values))


def _numeric_column(cells: Cells, role: str, values: np.ndarray) -> Column:
    column = Column(cells.name, role, "whole numbers" if are_whole(values) else "numbers", values.shape[1:])
    if values.dtype == bool:
        return replace(column, kind="true or false")
    if cells.plain_numbers is not None or values.ndim > 1 or not np.isin(np.nan_to_num(values), (0, 1)).all():
        return column
    spelled = {TRUTHS.get(label.casefold()): label for label in reversed(cells.labels[0])}
    if not {"yes", "no"} & {label.casefold() for label in spelled.values()}:
        return column if None in spelled else replace(column, kind="true or false")
    return replace(column, kind="true or false", words=(spelled.get(0, "no"), spelled.get(1, "yes")))
