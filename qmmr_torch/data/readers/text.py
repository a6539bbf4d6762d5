"""Text files as people really save them: CSV, TSV and JSON Lines, in any encoding, plain or gzipped."""

import codecs
import csv
import gzip
import io
import itertools
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter
from pathlib import Path

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers.cells import Table
from qmmr_torch.data.readers.episode_lists import read_episode_list
from qmmr_torch.data.readers.numerals import decimal_mark
from qmmr_torch.data.readers.options import REQUIRED, Options
from qmmr_torch.data.readers.tables import are_rows, read_rows, read_table
from qmmr_torch.errors import InputError

DELIMITERS = ",;\t| "
HEADER_LINES = 50  # how far down the header may be
SAMPLE_ROWS = 200
BYTES_PER_CHARACTER = 16  # of memory, once every cell is a Python object
BYTE_ORDER_MARKS = {  # UTF-32's come first, as one of them begins like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_delimited(path: Path, options: Options) -> Episodes:
    """Read a table whose delimiter and header line are found by the names of its columns."""
    lines = io.StringIO(_read_text(path, options.encoding), newline="").readlines()
    header, delimiter = _find_header(lines, options)
    records = _records(lines, header, delimiter)
    names = next(records)[1]
    while not names[-1].strip():
        names.pop()
    line_numbers, rows = [], []
    for line, cells in records:
        line_numbers.append(line)
        rows.append(tuple(cells))  # which the garbage collector soon stops visiting, unlike a list
    if all(len(row) == len(names) + 1 and row[0] == str(count) and row[-1] for count, row in enumerate(rows, 1)):
        names.insert(0, "")  # R writes row numbers without a name above them
    for line, row in zip(line_numbers, rows, strict=True):
        if len(row) != len(names) and (len(row) < len(names) or "".join(row[len(names) :]).strip()):
            raise InputError(
                f"Row {line} has {len(row)} cells, but the header in row {header + 1} has {len(names)}: "
                f"{delimiter.join(row)[:80]!r}. Complete or remove the row, and quote cells that hold {delimiter!r}."
            )
    used = {names.index(name) for columns in options.resolve(names).values() for name in columns}
    sample = (row[column] for row in rows[:: 1 + len(rows) // SAMPLE_ROWS] for column in used)
    table = Table(
        names,
        len(rows),
        lambda name: list(map(itemgetter(names.index(name)), rows)),
        lambda row: f"row {line_numbers[row]}",
        options.decimal or decimal_mark(sample),
    )
    return read_table(table, options)


def read_json_lines(path: Path, options: Options) -> Episodes:
    """Read one JSON object a line, or one JSON list of them. Each is a step, or a whole episode."""
    text = _read_text(path, options.encoding)
    decoder, gap = json.JSONDecoder(), re.compile(r"[\s\ufeff]*")
    records, starts = [], []
    position = 0
    while (position := gap.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        starts.append(position)
        try:
            record, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise InputError(
                f"Row {error.lineno} is not valid JSON: {error.msg} at character {error.colno}."
            ) from error
        records.append(record)

    def place(row: int) -> str:
        if len(starts) != len(records):
            return f"item {row + 1}"
        return "row {}".format(1 + text.count("\n", 0, starts[row]))

    if len(records) == 1 and isinstance(records[0], list):
        records = records[0]
    return read_rows(records, options, place) if are_rows(records, options) else read_episode_list(records, options)


def _read_text(path: Path, encoding: str | None) -> str:
    check_fits(path.stat().st_size * BYTES_PER_CHARACTER)
    data = bytearray()
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        while block := file.read(1 << 24):
            data += block
            check_fits(len(data) * BYTES_PER_CHARACTER)
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = 1 + data.count(b"\n", 0, error.start)
        if encoding is not None:
            raise InputError(f"Row {line} is not valid {encoding}: {error.reason}.") from error
        if any(not row.isascii() and "\ufffd" not in row for row in data.decode(errors="replace").splitlines()):
            raise InputError(
                f"Row {line} is not UTF-8, but other rows look like it. Retype that row, or pass encoding=."
            ) from error
        warnings.warn(
            f"{path}: row {line} is not UTF-8, so the file is read as Windows-1252. If its labels are in another "
            "code page, pass encoding=.",
            stacklevel=2,
        )
        text = data.decode("cp1252", "backslashreplace")
    return text.lstrip("\ufeff").rstrip("\x1a\x00")


def _find_header(lines: list[str], options: Options) -> tuple[int, str]:
    """The line and the delimiter that show the most required columns; failing any, the most cells."""
    candidates = []
    for (index, line), delimiter in itertools.product(enumerate(lines[:HEADER_LINES]), DELIMITERS):
        with suppress(csv.Error):
            names = [name for name in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) if name]
            if "".join(names).strip(DELIMITERS + "\r\n"):
                found = sum(bool(options.matches(role, names)) for role in REQUIRED)
                # A title can mention the columns too, and spaces split it into words.
                candidates.append(
                    (
                        len(names) > 1 and delimiter != " " and found > 0,
                        found,
                        len(names) * (delimiter != " "),
                        -index,
                        delimiter,
                    )
                )
    if not candidates:
        raise InputError("There are no episodes: the file has no header and no rows.")
    *_, negated_index, delimiter = max(candidates)
    return -negated_index, delimiter


def _records(lines: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the 1-based line and the cells of each row that is not empty."""
    reader = csv.reader(itertools.islice(lines, first, None), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first + 1
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield line, cells
            line = first + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Row {line} cannot be split into cells ({error}). Check its quotation marks.") from error
