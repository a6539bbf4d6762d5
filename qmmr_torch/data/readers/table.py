"""Named columns with one row a step, whatever file or object they came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from qmmr_torch.data.arrays import arrange, from_tensor, rows_as_list
from qmmr_torch.data.checks import Place
from qmmr_torch.data.spaces import Layout, map_leaves
from qmmr_torch.errors import InputError

# The memory that reading takes at its peak: for a row's order and episode, and for a cell and its copies.
ROW_BYTES = 64
CELL_BYTES = 24


@dataclass(frozen=True)
class Findings:
    """What comes up while logs are read. Notes say what was done; a warning makes every result unreliable."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Table:
    """A source's columns, and the rows of it that are in use, in their order.

    Attributes:
        length: the number of rows in the source.
        fetch: gives a whole column: a NumPy array (masked where cells are empty), a pyarrow array, or a sequence.
        locate: names a 0-based row of the source as the user sees it.
        lines: each row's number for the user, counted in `unit`; by default its position.
        decimal: the decimal mark of numbers written as text, if it is known.
        scalar_names: the columns with one value a row, where it would be costly to fetch the others to find out.
        typed: whether observations and actions are arrays whose types say what they are, rather than cells.
        groups: the columns of dicts, which have given way to one column for each key.
        keyed: whether the columns are the keys of records, whose order a writer is free to change.
        unordered_parts: the row where each file starts, if the source is several files in no known order.
        index: the rows in use; None for all of them, in the source's order.
        borrowed: for a column whose cells belong to other rows, the source's row from which each takes its own.
    """

    names: list[str]
    length: int
    fetch: Callable[[str], Any]
    locate: Place = "row {}".format
    lines: np.ndarray | range | None = None
    unit: str = "row"
    decimal: str | None = None
    scalar_names: Sequence[str] | None = None
    typed: bool = False
    groups: Sequence[str] = ()
    keyed: bool = False
    unordered_parts: np.ndarray | None = None
    findings: Findings = field(default_factory=Findings)
    index: np.ndarray | None = None
    borrowed: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        """The number of rows in use."""
        return self.length if self.index is None else len(self.index)

    def take(self, rows: np.ndarray) -> "Table":
        """The table of some rows, given by their numbers or by a mask. Nothing is fetched."""
        if rows.dtype == bool:
            return self if rows.all() else self.take(np.flatnonzero(rows))
        return replace(self, index=self.source_rows(rows))

    def borrow(self, names: Sequence[str], rows: np.ndarray, donors: np.ndarray) -> "Table":
        """The table in which some rows have, in these columns, the cells of the `donors`. Nothing is fetched."""
        borrowed = dict(self.borrowed)
        for name in names if len(rows) else ():
            borrowed[name] = origins = borrowed[name].copy() if name in borrowed else np.arange(self.length)
            origins[self.source_rows(rows)] = origins[self.source_rows(donors)]
        return replace(self, borrowed=borrowed)

    def source_rows(self, rows: np.ndarray) -> np.ndarray:
        """The positions in the source of some rows in use."""
        return rows if self.index is None else self.index[rows]

    def line_numbers(self, rows: np.ndarray) -> np.ndarray:
        """The user's numbers for some rows in use."""
        rows = self.source_rows(rows)
        if isinstance(self.lines, range):
            return rows + self.lines.start
        return rows if self.lines is None else self.lines[rows]

    def place(self, row: int) -> str:
        """Name a row in use as the user sees it."""
        return self.locate(int(row if self.index is None else self.index[row]))

    def cells(self, name: str) -> Any:
        """A column's cells in the rows in use."""
        cells = from_tensor(self.fetch(name))
        if hasattr(cells, "iloc"):  # a pandas Series, which would be indexed by its labels
            cells = cells.to_numpy()
        count = len(cells) if hasattr(cells, "__len__") and getattr(cells, "ndim", 1) > 0 else 0
        if count != self.length:
            raise InputError(f"Columns must be equally long, but {name!r} has {count:,} rows, not {self.length:,}.")
        if (index := self._origins(name)) is None:
            return cells
        if isinstance(cells, pa.ChunkedArray):
            return cells.take(index)
        return cells[index] if isinstance(cells, np.ndarray) else [cells[row] for row in index.tolist()]

    def arrays(self, name: str, layout: "Layout | None", role: str) -> Any:
        """A `typed` column as arrays, nested and shaped like `layout`."""
        arrays = arrange(rows_as_list(self.fetch(name), self.length, layout), layout, role, self.length)
        index = self._origins(name)
        return arrays if index is None else map_leaves(lambda leaf: leaf[index], arrays)

    def holds_arrays(self, names: list[str]) -> bool:
        """Whether these columns are to be read with `arrays`, and not cell by cell."""
        if not self.typed or len(names) != 1:
            return False
        cells = self.fetch(names[0])
        if isinstance(cells, list) or getattr(cells, "dtype", None) == np.dtype(object):
            return not any(cell is None or isinstance(cell, str | bytes) for cell in cells)
        return not (isinstance(cells, np.ndarray) and cells.dtype.kind in "US")

    def error(self, row: int, name: str, problem: str) -> InputError:
        """The error for one cell."""
        index = self._origins(name)
        return InputError(f"At {self.locate(int(row if index is None else index[row]))}, column {name!r}: {problem}")

    def _origins(self, name: str) -> np.ndarray | None:
        if name not in self.borrowed:
            return self.index
        return self.borrowed[name] if self.index is None else self.borrowed[name][self.index]
