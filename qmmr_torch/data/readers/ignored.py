"""The columns that have no role, as plain numbers, and what their values make them look like."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmmr_torch.data.readers.cells import FLAG_WORDS, Cells
from qmmr_torch.data.readers.names import hints_at
from qmmr_torch.data.readers.options import TYPES, Roles
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.times import are_epochs, as_moments
from qmmr_torch.data.readers.variables import are_whole


@dataclass(frozen=True)
class Ignored:
    """A column without a role.

    Attributes:
        kind: "flag", "whole", "real", "text" or "time".
        readings: its values by row, text as codes; two arrays for dates that may have the day or the month first.
    """

    name: str
    kind: str
    readings: list[np.ndarray]

    @property
    def values(self) -> np.ndarray:
        return self.readings[0]

    def hints_at(self, *kinds: str) -> bool:
        """Whether its name suggests any of these keys of `names.HINTS`."""
        return hints_at(self.name, *kinds)

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each of its different values occurs, from the lowest value up."""
        if self.kind not in ("real", "time") and float(self.values.max()) - float(self.values.min()) < len(self.values):
            counts = np.bincount(self.values.astype(np.int64) - int(self.values.min()))
            return counts[counts > 0]
        return np.unique(self.values, return_counts=True)[1]


def ignored_names(table: Table, roles: Roles) -> list[str]:
    """The names of the columns without a role."""
    used = {name for role, names in roles.items() if role not in TYPES for name in names}
    names = [name for name in table.names if name not in used]
    if not table.typed:
        return names
    groups = {name.rpartition("/")[0] for name in table.names}  # HDF5 lists a group as well as its members
    return [name for name in names if name not in groups and name.rpartition("/")[0] not in used]


def ignored_columns(table: Table, roles: Roles) -> list[Ignored]:
    """The ignored columns that have one value a row, and not the same in all."""
    scalar = table.scalar_names
    found = (read_column(table, name) for name in ignored_names(table, roles) if scalar is None or name in scalar)
    return [column for column in found if column is not None and (column.values != column.values[0]).any()]


def counts_steps(counter: Ignored, ids: Ignored) -> bool:
    """Whether the rows of each id have the counts 0, 1, 2, ..., or the same from another start, in any order."""
    if counter is ids or counter.kind not in ("whole", "flag") or counter.hints_at("no step"):
        return False
    if len(ids.counts) < 2 or counter.counts[0] != len(ids.counts) or len(counter.counts) != ids.counts.max():
        return False
    order = np.lexsort((counter.values, ids.values))
    same = ids.values[order][1:] == ids.values[order][:-1]
    return bool((np.diff(counter.values[order].astype(np.int64))[same] == 1).all())


def read_column(table: Table, name: str) -> Ignored | None:
    """None unless the column has one plain value a row."""
    # An ignored column may hold anything, and must never stop the reading.
    with suppress(Exception):
        if math.prod(getattr(table.fetch(name), "shape", ())[1:]) > 1:
            return None
        cells = Cells(table, name, gaps=True)
        with suppress(ValueError):
            if (moments := as_moments(cells)) is not None:
                return Ignored(name, "time", moments)
        values = cells.plain_numbers
        if values is None:
            if isinstance(cells.raw[0], list | tuple | dict | np.ndarray):
                return None
            labels, codes = cells.labels
            if not all(label.casefold() in FLAG_WORDS for label in labels):
                # Rows without a label have nothing in common.
                return Ignored(name, "text", [np.where(codes < 0, len(labels) + (codes < 0).cumsum(), codes)])
            values = cells.scalars(FLAG_WORDS)
        values = values.reshape(table.rows)
        if np.isin(np.nan_to_num(values[:100]), (0, 1)).all() and np.isin(np.nan_to_num(values), (0, 1)).all():
            return Ignored(name, "flag", [values == 1])
        if are_epochs(values) and not hints_at(name, "episode", "cluster") and not name.lower().endswith("id"):
            return Ignored(name, "time", [values])
        return Ignored(name, "whole" if np.isfinite(values).all() and are_whole(values) else "real", [values])
    return None
