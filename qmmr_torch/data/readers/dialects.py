"""Where a delimited file's header is and what separates its cells, and a tidy copy of a file that is irregular."""

import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from qmmr_torch.data.readers.options import REQUIRED, Options
from qmmr_torch.data.readers.text_files import BLOCK_BYTES, TextFile
from qmmr_torch.errors import InputError

DELIMITERS = ",;\t| "
HEADER_LINES = 50  # how far down the header may be
SAMPLE_ROWS = 200  # that are searched for the decimal mark
HEAD_LINES = 250
HEAD_BYTES = 1 << 23


@dataclass(frozen=True)
class Dialect:
    """How a file is laid out.

    Attributes:
        header: the number of lines above the header.
        width: the cells in the first row of data, which may have empty ones after the last name.
        sample: the first rows of data.
    """

    delimiter: str
    header: int
    names: list[str]
    width: int
    sample: list[list[str]]


def find_dialect(file: TextFile, options: Options) -> Dialect:
    """Find the header line and the delimiter by the names of the columns."""
    head = b""
    for block in file.blocks():
        head += block[:HEAD_BYTES]
        if head.count(b"\n") > HEAD_LINES or len(head) >= HEAD_BYTES:
            break
    lines = [f"{line}\n" for line in head.decode(errors="ignore").split("\n", HEAD_LINES)[:HEAD_LINES]]
    header, delimiter = _find_header(lines, options)
    records = _records(iter(lines), header, delimiter)
    names, sample = next(records)[1], []
    while not names[-1].strip():
        names.pop()
    with suppress(InputError):  # the head may end within quotes
        for _, cells in records:
            sample.append(cells)
    numbered = (len(row) == len(names) + 1 and row[0] == str(count) and row[-1] for count, row in enumerate(sample, 1))
    if sample and all(numbered):
        names.insert(0, "")  # R writes row numbers without a name above them
    return Dialect(delimiter, header, names, max([len(names), *map(len, sample[:1])]), sample)


def roles_shown(names: list[str], options: Options) -> int:
    """How many of the required roles a row would fill, if it were the header."""
    return sum(bool(options.matches(role, names)) for role in REQUIRED)


def count_words(names: list[str]) -> int:
    """The cells that start with a letter. A header has more than a row of data, even if one of its cells is empty."""
    return sum(name.strip()[:1].isalpha() for name in names)


def tidy_blocks(file: TextFile, dialect: Dialect) -> Iterator[tuple[bytes, Sequence[int]]]:
    """The rows of data with one width and no padding, in blocks, and the line where each row starts.

    This is for what pyarrow does not take or cannot locate: empty rows, ragged ends, aligned cells and broken quotes.
    """
    lines = (line for block in file.blocks() for line in io.StringIO(block.decode()))
    records, names = _records(lines, dialect.header, dialect.delimiter), len(dialect.names)
    next(records)
    while True:
        text, numbers = io.StringIO(), []
        writer = csv.writer(text, delimiter=dialect.delimiter, quoting=csv.QUOTE_ALL, lineterminator="\n")
        for line, cells in records:
            if len(cells) != names and (len(cells) < names or "".join(cells[names:]).strip()):
                raise InputError(
                    f"Row {line} has {len(cells)} cells, but the header in row {dialect.header + 1} has {names}: "
                    f"{dialect.delimiter.join(cells)[:80]!r}. Complete or remove the row, and quote cells that hold "
                    f"{dialect.delimiter!r}."
                )
            writer.writerow(cells[:names] + [""] * (dialect.width - names))
            numbers.append(line)
            if text.tell() > BLOCK_BYTES:
                break
        if not numbers:
            return
        yield text.getvalue().encode(), numbers


def _find_header(lines: list[str], options: Options) -> tuple[int, str]:
    """The line and the delimiter that show the most required columns; failing any, the most words."""
    candidates = []
    for (index, line), delimiter in itertools.product(enumerate(lines[:HEADER_LINES]), DELIMITERS):
        with suppress(csv.Error):
            names = [name for name in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) if name]
            if "".join(names).strip(DELIMITERS + "\n"):
                found, cells = roles_shown(names, options), len(names) * (delimiter != " ")
                # A title can mention the columns too, and spaces split it into words.
                words = cells if found else count_words(names) * (delimiter != " ")
                candidates.append((cells > 1 and found > 0, found, words, cells, -index, delimiter))
        if delimiter == DELIMITERS[-1] and candidates and max(candidates)[:2] == (True, len(REQUIRED)):
            break
    if not candidates:
        raise InputError("There are no episodes: the file has no header and no rows.")
    *_, negated_index, delimiter = max(candidates)
    return -negated_index, delimiter


def _records(lines: Iterator[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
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
