"""The rows that a spreadsheet has for its readers: units below the header, and totals at the end."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from qmmr_torch.data.readers.cells import FLAG_WORDS, MISSING_NUMBER, Cells
from qmmr_torch.data.readers.numerals import parse_numbers, resembles_number
from qmmr_torch.data.readers.options import Roles
from qmmr_torch.data.readers.table import Table

TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt|average|mean", re.IGNORECASE)
MOST = 3  # such rows at either end
COMPARED = 50  # the rows that show what a column usually holds


def without_summaries(table: Table, roles: Roles) -> Table:
    """The table without such rows. A note names each."""
    if table.typed or table.rows < 3:
        return table
    names = [name for role in ("reward", "observation", "action", "episode") for name in roles.get(role, ())]
    rewards = _numbers(table, names[0])
    first, last = 0, table.rows
    while first < min(MOST, last - 2) and np.isnan(rewards[first]) and _holds_units(table, names, first):
        table.findings.notes.append(f"{table.place(first).capitalize()} holds units or captions, and was dropped.")
        first += 1
    for end in range(max(first + 2, last - MOST), last):
        if all(_sums_up(table, names, rewards, slice(first, end), row) for row in range(end, last)):
            rows = (table.place(row).capitalize() for row in range(end, last))
            table.findings.notes.extend(f"{row} sums up the others, and was dropped." for row in rows)
            last = end
            break
    return table if (first, last) == (0, table.rows) else table.take(np.arange(first, last))


def _holds_units(table: Table, names: list[str], row: int) -> bool:
    """No cell is a number or recurs below, and some cell is a word above numbers, or all are empty or dashes."""
    head, words = table.take(np.arange(row, min(table.rows, row + COMPARED))), []
    for name in names:
        own, *below = _texts(head, name)
        if not own.strip("-–—"):
            continue
        if resembles_number(own) or own.casefold() in FLAG_WORDS or own in below:
            return False
        numeric = sum(map(resembles_number, below)) > len(below) / 2
        words.append(numeric and not MISSING_NUMBER.fullmatch(own) and own[0] not in "<>≤≥")
    return any(words) or (not words and any(_texts(head, name)[0] for name in names))


def _sums_up(table: Table, names: list[str], rewards: np.ndarray, body: slice, row: int) -> bool:
    """Two signs are needed: a caption such as Total, an empty cell, or a column whose sum the row holds."""
    if not (
        np.isnan(rewards[row]) or _equals(rewards, body, row, np.nansum) or _equals(rewards, body, row, np.nanmean)
    ):
        return False
    pair = table.take(np.array([body.stop - 1, row]))
    captions = (name for name in table.names[:3] if table.scalar_names is None or name in table.scalar_names)
    texts = {name: _texts(pair, name) for name in [*captions, *names[:COMPARED]]}
    caption = any(TOTAL.fullmatch(own) and own != before for before, own in texts.values())
    empty = any(before and not own for name, (before, own) in texts.items() if name in names)
    if caption and (empty or not np.isnan(rewards[row])):
        return True
    columns = (_numbers(table, name) for name in names[:MOST] + names[MOST:][-MOST:])
    sums = sum(
        _equals(each, body, row, np.nansum) and abs(each[row]) > 2 * np.nanmax(abs(each[body])) for each in columns
    )
    return caption + empty + sums >= 2


def _equals(values: np.ndarray, body: slice, row: int, summary: Callable[[np.ndarray], Any]) -> bool:
    known = not np.isnan(values[row]) and not np.isnan(values[body]).all()
    return known and math.isclose(values[row], summary(values[body]), rel_tol=0.005)


def _texts(table: Table, name: str) -> list[str]:
    labels, codes = Cells(table, name, gaps=True).labels
    return [labels[code] if code >= 0 else "" for code in codes]


def _numbers(table: Table, name: str) -> np.ndarray:
    """One number a row, or NaN. Whatever is wrong with the column is reported when it is read."""
    cells = Cells(table, name, gaps=True)
    with suppress(ValueError):
        if (values := cells.plain_numbers) is None:
            labels, codes = cells.labels
            values = np.append(parse_numbers(labels, table.decimal or "."), math.nan)[codes]
        return values.reshape(table.rows).astype(np.float64, copy=False)
    return np.full(table.rows, math.nan)
