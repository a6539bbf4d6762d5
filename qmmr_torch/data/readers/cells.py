"""A column's cells as numbers, flags or labels. Every refusal names the row and the column."""

import json
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qmmr_torch.data.checks import check_finite
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.data.readers.numerals import MANY, MARKS, parse_durations, parse_numbers, resembles_number, without_unit
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError, advice

TRUTHS = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero", "vero"), 1.0),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso"), 0.0),
}
FLAG_WORDS = TRUTHS | {"t": 1.0, "y": 1.0, "on": 1.0, "f": 0.0, "n": 0.0, "off": 0.0}
MISSING = re.compile(r"|nan|nat|null|<na>|#n/a|#(value|ref|div/0|num|null)!|#name\?", re.IGNORECASE)
MISSING_NUMBER = re.compile(r"na|n/a|none|[-–—?.]", re.IGNORECASE)  # in a column of text, these can be labels
LIST_START = re.compile(r"\s*\[[-\d\s.\[]")
FILL_IN = "Fill it in or remove the episode."


@dataclass(frozen=True)
class Cells:
    """One column of a table.

    Attributes:
        gaps: whether cells may be empty. They are then NaN among numbers, and -1 among the codes of labels.
        advice: what to do about an empty cell otherwise.
    """

    table: Table
    name: str
    gaps: bool = False
    advice: str = FILL_IN

    @cached_property
    def raw(self) -> Any:
        """The cells as the source gives them."""
        return self.table.cells(self.name)

    def numbers(self, words: Mapping[str, float] = TRUTHS, units: bool = False) -> np.ndarray:
        """Read finite numbers: [rows], or [rows, ...] if each cell holds a list. With `units`, 5 mg is 5."""
        values = self._as_numbers(words, or_text=False, units=units)
        assert values is not None
        return values

    def numbers_or_none(self) -> np.ndarray | None:
        """Like `numbers`, but None for a column of text. A few words among numbers are mistakes, not text."""
        return self._as_numbers(TRUTHS, or_text=True)

    def flags(self) -> np.ndarray:
        """Read true or false in any usual spelling."""
        values = self.scalars(FLAG_WORDS)
        if (wrong := (values != 0) & (values != 1)).any():
            raise self.error(wrong, f"{values[wrong][0]:g} is neither true nor false.")
        return values.astype(bool, copy=False)

    def scalars(self, words: Mapping[str, float] = TRUTHS) -> np.ndarray:
        """Read one number a row."""
        values = self.numbers(words)
        if values.size != len(values):
            raise self.table.error(0, self.name, f"expected one number, but found a list of shape {values.shape[1:]}.")
        return values.reshape(len(values))

    @cached_property
    def labels(self) -> tuple[list[str], np.ndarray]:
        """The cells as text: the different labels in order of first appearance, and each row's index among them."""
        return self._labels_of(self.raw)

    @cached_property
    def plain_numbers(self) -> np.ndarray | None:
        """The cells, unchecked, if they are numbers already or text that Python reads as the user means it."""
        cells = self.raw
        if np.ma.isMaskedArray(cells):
            return np.ma.filled(cells.astype(np.float64), np.nan) if np.ma.is_masked(cells) else cells.data
        with suppress(ValueError, TypeError, OverflowError, RuntimeError):
            if isinstance(cells, pa.ChunkedArray) or (isinstance(cells, Sequence) and isinstance(cells[0], str)):
                if isinstance(cells, pa.ChunkedArray):
                    float(cells[0].as_py())  # so that a column of words is not encoded in vain
                labels, codes = self.labels
                text = "".join(labels)
                if "_" in text or (self.table.decimal == "," and "." in text):
                    return None
                return np.array([*map(float, labels), math.nan])[codes]
            if (values := np.asarray(cells)).dtype.kind in "biuf":
                return values
        return None

    def error(self, wrong: np.ndarray, problem: str) -> InputError:
        """The error for the first cell that a mask picks."""
        return self.table.error(int(wrong.argmax()), self.name, problem)

    def _labels_of(self, cells: Any) -> tuple[list[str], np.ndarray]:
        if isinstance(cells, pa.ChunkedArray):
            distinct, codes = _dictionary(cells)
            items = distinct.to_pylist()
            if _are_tidy(distinct):
                return items, codes.astype(np.int64)
        else:
            items, codes = (cells.tolist() if isinstance(cells, np.ndarray) else cells), None
        seen: dict[str, int] = {}
        merged = np.fromiter((seen.setdefault(text_of(item), len(seen)) for item in items), np.int64, len(items))
        empty = np.fromiter((MISSING.fullmatch(label) is not None for label in seen), bool, len(seen))
        codes = merged if codes is None else merged[codes]
        if not empty.any():
            return list(seen), codes
        if not self.gaps:
            label = list(seen)[empty.argmax()]
            problem = f"the value is missing ({label})" if label else "the cell is empty"
            raise self.error(codes == empty.argmax(), f"{problem}. {self.advice}")
        renumbered = np.where(empty, -1, (~empty).cumsum() - 1)
        return [label for label, code in seen.items() if not empty[code]], renumbered[codes]

    def _as_numbers(self, words: Mapping[str, float], or_text: bool, units: bool = False) -> np.ndarray | None:
        values = self.plain_numbers
        if values is None:
            cells = self.raw
            items = (cell.as_py() for cell in cells) if isinstance(cells, pa.ChunkedArray) else cells
            first = next((cell for cell in items if not _is_empty(cell)), None)
            if isinstance(first, list | tuple | np.ndarray | Mapping) or LIST_START.match(str(first)):
                values = self._lists(cells.to_pylist() if isinstance(cells, pa.ChunkedArray) else cells)
            else:
                values = self._written_numbers(words, or_text, units)
        if values is None:
            return None
        if not self.gaps and values.dtype.kind == "f" and values.size and np.isnan(values.min()):
            row = int(np.isnan(values).reshape(len(values), -1).any(1).argmax())
            if np.ma.is_masked(self.raw[row]):
                raise self.table.error(row, self.name, f"the cell is empty. {self.advice}")
            raise InputError(f"Column {self.name!r} is NaN at {self.table.place(row)}. {self.advice}")
        check_finite(values, f"Column {self.name!r}", self.table.place, self.gaps)
        return values

    def _lists(self, cells: Any) -> np.ndarray:
        values = None
        for row, cell in enumerate(cells):
            if _is_empty(cell):
                if self.gaps:
                    continue
                raise self.table.error(row, self.name, f"the cell is empty. {self.advice}")
            try:
                if isinstance(cell, str):  # as JSON, or as NumPy prints an array
                    cell = json.loads(cell) if "," in cell else cell.strip().removeprefix("[").removesuffix("]").split()
                entries = np.asarray(cell.tolist() if isinstance(cell, np.ndarray) else cell, np.float64)
            except (ValueError, TypeError) as error:
                problem = f"{str(cell)[:60]!r} is no list of numbers. Give each part of it a column of its own."
                raise self.table.error(row, self.name, problem) from error
            if values is None:
                values = np.full((len(cells), *entries.shape), np.nan)
            if entries.shape != values.shape[1:]:
                problem = f"its shape is {entries.shape}, but the first row's is {values.shape[1:]}."
                raise self.table.error(row, self.name, problem)
            values[row] = entries
        assert values is not None
        return values

    def _written_numbers(self, words: Mapping[str, float], or_text: bool, units: bool) -> np.ndarray | None:
        mixed = isinstance(self.raw, list) and any(isinstance(cell, float) for cell in self.raw)
        labels, codes = self._labels_of([*map(_without_mark, self.raw)]) if mixed else self.labels
        spelled = np.array([words.get(label.casefold(), math.nan) for label in labels])
        absent = np.array([MISSING_NUMBER.fullmatch(label) is not None for label in labels], bool)
        if or_text and np.isnan(spelled).any():
            numeric = np.array([resembles_number(label) for label in labels])
            if numeric[codes[codes >= 0]].mean() < 0.5 and not (numeric.any() and (numeric | absent).all()):
                return None
        if not or_text and words is TRUTHS and (seconds := parse_durations(labels)) is not None:
            if (note := f"The durations in {self.name} were read as seconds.") not in self.table.findings.notes:
                self.table.findings.notes.append(note)
            return np.append(seconds, math.nan)[codes]
        texts = without_unit(labels) if units else labels
        marks = sorted(MARKS, key=lambda mark: mark != self.table.decimal)
        readings, faults = [], []
        for mark in marks:
            reading = np.where(np.isnan(spelled), parse_numbers(texts, mark), spelled)
            faults.append(np.isnan(reading) & ~(absent & self.gaps))
            readings += [] if faults[-1].any() else [reading]
            if readings and self.table.decimal is not None:
                break
        if not readings:
            code = int(min(faults, key=np.sum).argmax())
            expected = "true or false" if words is FLAG_WORDS else "a number like the others"
            remedy = f" If the column is text, say so: {mapping(categorical=[self.name])}." * or_text
            remedy = f" {self.advice}" if absent[code] else remedy
            raise self.error(codes == code, f"{labels[code][:60]!r} is not {expected}.{remedy}")
        if (differ := (readings[0] != readings[-1]) & ~absent).any():
            code = int(differ.argmax())
            problem = f"{labels[code]!r} could be {readings[0][code]:g} or {readings[1][code]:g}."
            raise self.error(codes == code, f"{problem} Pass {advice(decimal='.')} or {advice(decimal=',')}.")
        return np.append(readings[0], math.nan)[codes]


def empty_rows(table: Table, name: str) -> np.ndarray:
    """[rows] bool: where a column's cell is empty, or holds nothing but NaN."""
    if table.holds_arrays([name]):
        parts = leaves(table.arrays(name, None, name))
    else:
        cells, parts = Cells(table, name, gaps=True), [None]
        with suppress(InputError):
            parts = [cells.numbers_or_none()]
        if parts[0] is None:
            return cells.labels[1] < 0
    return np.logical_and.reduce([np.isnan(part).reshape(table.rows, -1).all(1) for part in parts])


def text_of(cell: Any) -> str:
    """A cell as a label: without padding, and with accents in one form."""
    if cell is None:
        return ""
    text = (cell.decode() if isinstance(cell, bytes) else str(cell)).rstrip("\x00").strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text.strip("\ufeff\u200b"))


def _is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str | float) and MISSING.fullmatch(str(cell).strip()) is not None)


def _without_mark(cell: Any) -> Any:
    """1.125 as 1125e-3, so that a true number stays itself among texts that have decimal commas."""
    if not isinstance(cell, float) or not math.isfinite(cell):
        return cell
    sign, digits, exponent = Decimal(str(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def _are_tidy(texts: pa.Array) -> bool:
    """Whether many labels can skip the loops in Python: all are printable ASCII, unpadded, and not marks of a gap."""
    if len(texts) < MANY or texts.null_count or texts.type not in (pa.string(), pa.large_string()):
        return False
    untidy = pc.match_substring_regex(texts, f"[^ -~]|^ | $|^(?i:{MISSING.pattern})$")
    return not pc.any(untidy).as_py()


def _dictionary(cells: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """The different values in use, and each row's index among them. A long text that recurs is never repeated."""
    if not pa.types.is_dictionary(cells.type):
        encoded = cells.dictionary_encode(null_encoding="encode").combine_chunks()
        return encoded.dictionary, encoded.indices.to_numpy()
    stored = cells.unify_dictionaries().combine_chunks()
    used = stored.indices.dictionary_encode(null_encoding="encode")
    return stored.dictionary.take(used.dictionary), used.indices.to_numpy()
