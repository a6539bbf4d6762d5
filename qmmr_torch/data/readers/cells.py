"""A table's cells as numbers, flags or labels. Every refusal names the row and the column."""

import json
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmmr_torch.data.checks import Place, check_finite
from qmmr_torch.data.readers.numerals import MARKS, parse_number, resembles_number
from qmmr_torch.errors import InputError

TRUTHS = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero", "vero"), 1.0),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso"), 0.0),
}
FLAG_WORDS = TRUTHS | {"t": 1.0, "y": 1.0, "on": 1.0, "f": 0.0, "n": 0.0, "off": 0.0}
MISSING = re.compile(r"|nan|nat|null|<na>|#n/a|#(value|ref|div/0|num|null)!|#name\?", re.IGNORECASE)
MISSING_NUMBER = re.compile(r"na|n/a|none|[-–—?.]", re.IGNORECASE)  # in a column of text, these can be labels


@dataclass(frozen=True)
class Table:
    """Named columns, whatever file or object they came from.

    Attributes:
        fetch: gives a column's cells: an array of numbers, or a sequence of Python values.
        place: names a 0-based row as the user sees it.
        decimal: the decimal mark of numbers written as text, if it is known.
    """

    names: list[str]
    rows: int
    fetch: Callable[[str], Any]
    place: Place = "row {}".format
    decimal: str | None = None

    @staticmethod
    def of_columns(columns: Mapping[str, Any]) -> "Table":
        """Wrap a dict of equally long columns."""
        lengths = {name: len(column) if hasattr(column, "__len__") else 0 for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns must be equally long, but their lengths are {lengths}.")
        return Table(list(columns), max(lengths.values()), columns.__getitem__)

    def numbers(self, name: str, words: Mapping[str, float] = TRUTHS) -> np.ndarray:
        """Read finite numbers: [rows], or [rows, ...] if each cell holds a list."""
        values = self._as_numbers(self.fetch(name), name, words, or_text=False)
        assert values is not None
        return values

    def numbers_or_none(self, name: str) -> np.ndarray | None:
        """Like `numbers`, but None for a column of text. A few words among numbers are mistakes, not text."""
        return self._as_numbers(self.fetch(name), name, TRUTHS, or_text=True)

    def flags(self, name: str) -> np.ndarray:
        """Read true or false in any usual spelling."""
        values = self.scalars(name, FLAG_WORDS)
        if (wrong := (values != 0) & (values != 1)).any():
            raise self.error(int(wrong.argmax()), name, f"{values[wrong][0]:g} is neither true nor false.")
        return values.astype(bool)

    def scalars(self, name: str, words: Mapping[str, float] = TRUTHS) -> np.ndarray:
        """Read one number a row."""
        values = self.numbers(name, words)
        if values.size != self.rows:
            raise self.error(0, name, f"expected one number, but found a list of shape {values.shape[1:]}.")
        return values.reshape(self.rows)

    def labels(self, name: str) -> tuple[list[str], np.ndarray]:
        """Read text: the different labels in order of first appearance, and each row's index among them."""
        cells = self.fetch(name)
        seen: dict[str, int] = {}
        texts = map(_text, cells.tolist() if isinstance(cells, np.ndarray) else cells)
        codes = np.fromiter((seen.setdefault(text, len(seen)) for text in texts), np.int64, self.rows)
        for label, code in seen.items():
            if MISSING.fullmatch(label):
                problem = f"the value is missing ({label})" if label else "the cell is empty"
                raise self.error(int((codes == code).argmax()), name, f"{problem}. Fill it in or remove the episode.")
        return list(seen), codes

    def error(self, row: int, name: str, problem: str) -> InputError:
        """The error for one cell."""
        return InputError(f"At {self.place(row)}, column {name!r}: {problem}")

    def _as_numbers(self, cells: Any, name: str, words: Mapping[str, float], or_text: bool) -> np.ndarray | None:
        values = self._plain_numbers(cells)
        if values is None:
            first = next(iter(cells))
            if isinstance(first, list | tuple | np.ndarray | Mapping) or re.match(r"\s*\[[-\d\s.\[]", str(first)):
                values = self._lists(cells, name)
            else:
                values = self._written_numbers(name, words, or_text)
        if values is not None:
            check_finite(values, f"Column {name!r}", self.place)
        return values

    def _plain_numbers(self, cells: Any) -> np.ndarray | None:
        """The fast path: cells that are numbers already, or text that Python reads as the user means it."""
        with suppress(ValueError, TypeError, OverflowError):
            if isinstance(cells, Sequence) and isinstance(cells[0], str):
                text = "".join(cells)
                if "_" in text or (self.decimal == "," and "." in text):
                    return None
                return np.fromiter(map(float, cells), np.float64, self.rows)
            if (values := np.asarray(cells)).dtype.kind in "biuf":
                return values
        return None

    def _lists(self, cells: Any, name: str) -> np.ndarray:
        rows: list[np.ndarray] = []
        for row, cell in enumerate(cells):
            try:
                if isinstance(cell, str):  # as JSON, or as NumPy prints an array
                    cell = json.loads(cell) if "," in cell else cell.strip().removeprefix("[").removesuffix("]").split()
                rows.append(np.asarray(cell.tolist() if isinstance(cell, np.ndarray) else cell, np.float64))
            except (ValueError, TypeError) as error:
                problem = f"{str(cell)[:60]!r} is no list of numbers. Give each part of it a column of its own."
                raise self.error(row, name, problem) from error
            if rows[-1].shape != rows[0].shape:
                raise self.error(row, name, f"its shape is {rows[-1].shape}, but the first row's is {rows[0].shape}.")
        return np.stack(rows)

    def _written_numbers(self, name: str, words: Mapping[str, float], or_text: bool) -> np.ndarray | None:
        labels, codes = self.labels(name)
        spelled = [words.get(label.casefold()) for label in labels]
        if or_text and None in spelled:
            numeric = np.array([resembles_number(label) for label in labels])
            others = [label for label, number in zip(labels, numeric, strict=True) if not number]
            if numeric[codes].mean() < 0.5 and not (numeric.any() and all(map(MISSING_NUMBER.fullmatch, others))):
                return None
        readings = [
            np.array([parse_number(text, mark) if v is None else v for text, v in zip(labels, spelled, strict=True)])
            for mark in sorted(MARKS, key=lambda mark: mark != self.decimal)
        ]
        valid = [reading for reading in readings if not np.isnan(reading).any()]
        if not valid:
            code = int(np.isnan(min(readings, key=lambda reading: np.isnan(reading).sum())).argmax())
            advice = f" If the column is text, say so: columns={{'categorical': [{name!r}]}}." * or_text
            expected = "true or false" if words is FLAG_WORDS else "a number like the others"
            raise self.error(int((codes == code).argmax()), name, f"{labels[code][:60]!r} is not {expected}.{advice}")
        if self.decimal is None and (differ := valid[0] != valid[-1]).any():
            code = int(differ.argmax())
            problem = f"{labels[code]!r} could be {valid[0][code]:g} or {valid[1][code]:g}. Pass decimal='.' or ','."
            raise self.error(int((codes == code).argmax()), name, problem)
        return valid[0][codes]


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    text = (cell.decode() if isinstance(cell, bytes) else str(cell)).rstrip("\x00").strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text.strip("\ufeff\u200b"))
