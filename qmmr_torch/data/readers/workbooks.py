"""Excel workbooks. Formulas are read as the values that Excel saved with them, and macros never run."""

import bisect
import itertools
import re
import warnings
import zipfile
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers.cells import text_of
from qmmr_torch.data.readers.dialects import HEADER_LINES, SAMPLE_ROWS, count_words, roles_shown
from qmmr_torch.data.readers.numerals import decimal_mark
from qmmr_torch.data.readers.options import REQUIRED, Options
from qmmr_torch.data.readers.table import Table
from qmmr_torch.errors import InputError, advice, import_extra

BYTES_PER_XML_BYTE = 4
DAY_ZERO = datetime(1899, 12, 31)
MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]{1,3})(\d+):[A-Z]+(\d+)""")
LAST_ROW = 1 << 20  # Excel's. A file could claim any row, and openpyxl would list the empty ones before it


def is_workbook(path: Path) -> bool:
    """Whether a zip file is an Excel workbook."""
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def workbook_table(path: Path, options: Options) -> Table:
    """Read the sheet that `options` names, or the one whose header shows the most of the required columns."""
    openpyxl = import_extra("openpyxl", "tables", "Reading a workbook")
    with zipfile.ZipFile(path) as archive:
        check_fits(
            BYTES_PER_XML_BYTE * sum(each.file_size for each in archive.infolist() if each.filename.endswith(".xml"))
        )
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other parts that are not read
        try:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
            sheet, header, names = _find_sheet(sheets, options)
            numbered = enumerate(sheet.iter_rows(min_row=header + 1, max_col=len(names), values_only=True), header + 1)
            lines, rows = [], []
            for line, row in itertools.islice(numbered, LAST_ROW):
                if any(map(text_of, row)):
                    lines.append(line)
                    rows.append(list(row))
                    if len(rows) % 1000 == 0:
                        check_fits(8 * len(rows) * len(names))
        except SyntaxError as error:  # which is what XML parsers raise
            raise ValueError(str(error)) from error
    roles = options.resolve(names)
    used = {names.index(name) for columns in roles.values() for name in columns}
    with zipfile.ZipFile(path) as archive:
        merged = MERGED.findall(archive.read(sheet._worksheet_path))  # openpyxl lists them only if it keeps all cells
    filled = 0
    for letters, top, bottom in merged:
        at = openpyxl.utils.column_index_from_string(letters.decode()) - 1
        first, end = bisect.bisect_left(lines, int(top)), bisect.bisect_right(lines, int(bottom))
        if end - first < 2 or lines[first] != int(top) or at >= len(names):
            continue
        if names[at] in roles["reward"]:
            raise InputError(
                f"At row {int(top)}, column {names[at]!r}: the cell is merged with those below, so it is unknown at "
                "which step the reward came. Give each row its own, with 0 where none was due."
            )
        for row in rows[first + 1 : end]:
            row[at], filled = rows[first][at], filled + 1
    sample = (row[at] for row in rows[:: 1 + len(rows) // SAMPLE_ROWS] for at in used if isinstance(row[at], str))
    table = Table(
        names,
        len(rows),
        lambda name: [_as_meant(row[at]) for at in [names.index(name)] for row in rows],
        lambda row: f"row {lines[row]}",
        np.array(lines, np.int64),
        decimal=options.decimal or decimal_mark(sample),
    )
    table.findings.notes.extend([f"The rows come from the sheet {sheet.title!r}."] * (len(sheets) > 1))
    table.findings.notes.extend(
        [f"{filled:,} cells took the value of the merged cell that they lie in."] * bool(filled)
    )
    return table


def _as_meant(cell: Any) -> Any:
    """A duration of a day or more comes as a date early in 1900, unless its cell has the format of a duration."""
    return cell - DAY_ZERO if isinstance(cell, datetime) and DAY_ZERO < cell < datetime(1900, 3, 1) else cell


def _find_sheet(sheets: list[Any], options: Options) -> tuple[Any, int, list[str]]:
    """The sheet, its header's row from 1, and the names in that row."""
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None and str(options.sheet) not in titles:
        raise InputError(f"There is no sheet {options.sheet!r}, only {', '.join(map(repr, titles))}.")
    candidates = []
    for order, sheet in enumerate(sheets):
        sheet.reset_dimensions()  # some writers state them wrongly
        if options.sheet is not None and sheet.title != str(options.sheet):
            continue
        for line, row in enumerate(sheet.iter_rows(max_row=HEADER_LINES, values_only=True), 1):
            names = [text_of(cell) for cell in row]
            while names and not names[-1]:
                names.pop()
            if names:
                candidates.append((roles_shown(names, options), count_words(names), -order, -line, names))
    if not candidates:
        raise InputError("There are no episodes: the workbook has no header and no rows.")
    _, _, order, line, names = max(candidates)
    complete = list(dict.fromkeys(titles[-each[2]] for each in candidates if each[0] == len(REQUIRED)))
    if len(complete) > 1:
        raise InputError(f"The sheets {complete} all hold logs. Choose one, as in {advice(sheet=complete[0])}.")
    return sheets[-order], -line, names
