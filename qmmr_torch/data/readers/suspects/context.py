"""What the checks look at: the reading so far, and the ignored columns as plain numbers."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmmr_torch.data.readers.cells import FLAG_WORDS, Cells
from qmmr_torch.data.readers.names import hints_at
from qmmr_torch.data.readers.options import TYPES, Options, Roles
from qmmr_torch.data.readers.row_order import within_episodes
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.times import are_epochs, as_moments
from qmmr_torch.data.readers.variables import Variable, are_whole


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


@dataclass(frozen=True)
class Context:
    """A table whose rows are in order, and what was made of it.

    Attributes:
        grouped: whether anything told the episodes apart. If not, each row was read as one.
        states: the observations, or their first part.
    """

    table: Table
    roles: Roles
    options: Options
    lengths: np.ndarray
    terminated: np.ndarray
    grouped: bool
    states: np.ndarray
    rewards: np.ndarray
    variables: list[Variable]

    @cached_property
    def ignored(self) -> list[str]:
        """The names of the columns without a role."""
        used = {name for role, names in self.roles.items() if role not in TYPES for name in names}
        names = [name for name in self.table.names if name not in used]
        if not self.table.typed:
            return names
        groups = {name.rpartition("/")[0] for name in self.table.names}  # HDF5 lists a group as well as its members
        return [name for name in names if name not in groups and name.rpartition("/")[0] not in used]

    @cached_property
    def columns(self) -> list[Ignored]:
        """The ignored columns that have one value a row, and not the same in all."""
        scalar = self.table.scalar_names
        found = (_read(self.table, name) for name in self.ignored if scalar is None or name in scalar)
        return [column for column in found if column is not None and (column.values != column.values[0]).any()]

    @cached_property
    def within(self) -> np.ndarray:
        """[rows - 1] bool: whether the row after each row belongs to the same episode."""
        return within_episodes(self.lengths)

    def is_open(self, *roles: str) -> bool:
        """Whether no column has these roles, and the user did not rule them out."""
        return self.options.leaves_open(*roles) and not set(roles) & set(self.roles)

    def carry_over(self, before: np.ndarray, after: np.ndarray) -> float:
        """The highest correlation between an entry of the observation in some rows and in the rows after them.

        It is 0 if chance could have given it.
        """
        if len(before) < 30:
            return 0.0
        flat = (self.states[rows[:5000]].reshape(len(rows[:5000]), -1)[:, :16] for rows in (before, after))
        one, other = (each - each.mean(0) for each in (np.nan_to_num(each.astype(np.float64)) for each in flat))
        correlations = (one * other).sum(0) / np.sqrt((one**2).sum(0) * (other**2).sum(0) + 1e-300)
        return float(correlations.max()) if correlations.max() > 4 / len(one) ** 0.5 else 0.0


def _read(table: Table, name: str) -> Ignored | None:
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
