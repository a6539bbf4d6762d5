"""CSV and its kin. pyarrow parses one block at a time, so only the finished columns stay in memory."""

import functools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers.dialects import SAMPLE_ROWS, Dialect, find_dialect, tidy_blocks
from qmmr_torch.data.readers.numerals import decimal_mark
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.table import CELL_BYTES, ROW_BYTES, Table
from qmmr_torch.data.readers.text_files import TextFile, count_lines, open_text
from qmmr_torch.errors import advice

# Their cells are labels or large counts, so they become numbers only where nothing is lost: 007 stays text.
EXACT_ROLES = ("episode", "environment", "cluster", "time", "categorical")
CONVERTED = {"float64": pa.float64(), "bool": pa.bool_()}
THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


class _Irregular(Exception):
    """The file does not have one row of the same width on every line."""


@dataclass
class _Column:
    """A column that is being read: numbers for as long as every cell is one, and otherwise text.

    Attributes:
        numbers: has room for every row. None for text.
        lost: whether it turned out to be text only after earlier blocks were kept as numbers.
    """

    numbers: np.ndarray | None
    texts: list[pa.Array] = field(default_factory=list)
    empty: np.ndarray | None = None
    lost: bool = False

    @property
    def kind(self) -> np.dtype | str:
        return "text" if self.numbers is None else self.numbers.dtype

    def add(self, cells: pa.Array, start: int, decimal: str | None) -> None:
        if start == 0 and self.numbers is not None and self.kind == np.float64 and _are_truths(cells):
            self.numbers = np.empty(len(self.numbers), bool)
        if self.numbers is not None and (values := _as_numbers(cells, self.numbers.dtype, decimal)) is not None:
            self.numbers[start : start + len(cells)] = values.to_numpy(zero_copy_only=False)
            if cells.null_count:
                self.empty = np.zeros(len(self.numbers), bool) if self.empty is None else self.empty
                self.empty[start : start + len(cells)] = cells.is_null().to_numpy(zero_copy_only=False)
            return
        self.lost |= self.numbers is not None and start > 0
        self.numbers = None
        self.texts += [] if self.lost else [cells]

    def finished(self, rows: int) -> Any:
        if self.numbers is None:
            return pa.chunked_array(self.texts, pa.string())
        return self.numbers[:rows] if self.empty is None else np.ma.masked_array(self.numbers[:rows], self.empty[:rows])


def delimited_table(path: Path, options: Options) -> Table:
    """Read a table whose delimiter and header line are found by the names of its columns."""
    file = open_text(path, options.encoding, lambda size, lines: 2 * size + lines * ROW_BYTES)
    dialect = find_dialect(file, options)
    names, roles = dialect.names, options.resolve(dialect.names)
    used = {names.index(name) for columns in roles.values() for name in columns}
    check_fits(file.size + file.lines * (ROW_BYTES + CELL_BYTES * len(used) + 8 * (len(names) - len(used))))
    types: list[Any] = [np.float64] * len(names)
    for name in (name for role in EXACT_ROLES for name in roles.get(role, ())):
        types[names.index(name)] = np.int64
    decimal = options.decimal or decimal_mark(row[at] for row in dialect.sample[:20] for at in used if at < len(row))
    regular, settled = dialect.delimiter != " ", options.decimal is not None
    # The first rows usually tell all. Where later ones tell otherwise, the file is read again.
    while True:
        try:
            blocks = _regular_blocks(file, dialect) if regular else tidy_blocks(file, dialect)
            columns, lines, sample = _read(blocks, file, dialect, types, decimal, used)
        except _Irregular:
            if not regular:
                raise ValueError("pyarrow cannot split its rows") from None
            regular = False
            continue
        mark = decimal if settled else decimal_mark(sample)
        if (mark == ",") == (decimal == ",") and not any(column.lost for column in columns):
            break
        types = [None if column.lost else kind for column, kind in zip(columns, types, strict=True)]
        decimal, settled, columns = mark, True, []
    cells = [column.finished(len(lines)) for column in columns]
    table = Table(names, len(lines), lambda name: cells[names.index(name)], lambda row: f"row {lines[row]}", lines)
    if mark is None and dialect.delimiter == ";" and (cell := next(filter(THOUSANDS.fullmatch, sample), None)):
        table.findings.warnings.append(
            f"{cell!r} was read as {float(cell):g}, but files with semicolons often write thousands that way, and no "
            f"cell shows the decimal mark. Pass {advice(decimal=',')} or {advice(decimal='.')}."
        )
    return replace(table, unit="line", decimal=mark)


def _regular_blocks(file: TextFile, dialect: Dialect) -> Iterator[tuple[bytes, Sequence[int]]]:
    """The lines below the header as they are, with their numbers. Empty lines may only come last."""
    line, skip, ended = dialect.header + 2, dialect.header + 1, False
    for block in file.blocks():
        while skip and block:
            block, skip = block[block.index(b"\n") + 1 :], skip - 1
        if not block or block.isspace():
            ended |= bool(block)
            continue
        if ended or (b'"' in block and (block.count(b'"') % 2 or b' "' in block)):  # unclosed, or after padding
            raise _Irregular
        if ended := block.endswith(b"\n\n"):
            block = block.rstrip(b"\n") + b"\n"
        count = count_lines(block)
        yield block, range(line, line + count)
        line += count


def _read(
    blocks: Iterator[tuple[bytes, Sequence[int]]],
    file: TextFile,
    dialect: Dialect,
    types: list[Any],
    decimal: str | None,
    used: set[int],
) -> tuple[list[_Column], range | np.ndarray, list[str]]:
    """The columns, each row's line, and cells of the `used` columns from all over the file."""
    columns = [_Column(None if kind is None else np.empty(file.lines, kind)) for kind in types]
    rows, stride, parts = 0, 1 + file.lines // SAMPLE_ROWS, []
    sample = [row[at].strip() for row in dialect.sample[:20] for at in used if at < len(row)]
    for block, numbers in blocks:
        # Once the first block has shown which columns are numbers, pyarrow converts them as it parses.
        known = {at: CONVERTED[str(each.kind)] for at, each in enumerate(columns) if str(each.kind) in CONVERTED}
        parsed = _parse(block, dialect, len(numbers), known if rows else {}, decimal)
        for column, cells in zip(columns, parsed, strict=False):
            column.add(cells, rows, decimal)
        picked = range(-rows % stride, len(numbers), stride)
        sample += [parsed[at][row].as_py() or "" for at in used if parsed[at].type == pa.string() for row in picked]
        parts.append(numbers if isinstance(numbers, range) else np.array(numbers))
        rows += len(numbers)
    first = int(parts[0][0]) if parts else 0
    unbroken = not parts or parts[-1][-1] == first + rows - 1
    return columns, range(first, first + rows) if unbroken else np.concatenate(parts), sample


def _parse(block: bytes, dialect: Dialect, rows: int, known: dict[int, Any], decimal: str | None) -> list[pa.Array]:
    """A block's cells by column: of the `known` types if all fit, and else text. An empty cell is null."""
    keys = [str(index) for index in range(dialect.width)]
    types = dict.fromkeys(keys, pa.string()) | {keys[at]: kind for at, kind in known.items()}
    quoted = b'"' in block  # parsing is faster without
    try:
        parsed = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=keys),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, quote_char=quoted and '"', newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
                decimal_point=decimal or ".",
            ),
        )
    except pa.ArrowInvalid as error:
        if known:
            return _parse(block, dialect, rows, {}, decimal)
        raise _Irregular from error
    columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in parsed.columns]
    if parsed.num_rows != rows or any(column.null_count < rows for column in columns[len(dialect.names) :]):
        raise _Irregular
    if b" " in block:
        columns = [pc.ascii_trim_whitespace(each) if each.type == pa.string() else each for each in columns]
    if _blank(columns[0]).any() and functools.reduce(np.logical_and, map(_blank, columns)).any():
        raise _Irregular
    return columns


def _blank(cells: pa.Array) -> np.ndarray:
    if cells.type != pa.string():
        return cells.is_null().to_numpy(zero_copy_only=False)
    return ~(pc.binary_length(cells).to_numpy(zero_copy_only=False) > 0)  # null becomes NaN


def _are_truths(cells: pa.Array) -> bool:
    return str(cells[0].as_py()).lower() in ("true", "false")


def _as_numbers(cells: pa.Array, kind: np.dtype, decimal: str | None) -> pa.Array | None:
    if cells.null_count and kind != np.float64:
        return None
    if cells.type != pa.string():
        return cells
    with suppress(pa.ArrowInvalid):
        if kind == np.bool_:
            return _cast(cells, pa.bool_())
        if kind == np.int64:
            values, padded = _cast(cells, pa.int64()), cells.filter(pc.starts_with(cells, "0"))
            return None if (pc.max(pc.binary_length(padded)).as_py() or 0) > 1 else values
        if decimal == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        return _cast(cells, pa.float64())
    return None


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    cells[:20].cast(kind)  # a cast is slow to fail on many cells
    return cells.cast(kind)
