"""Dates and times as numbers that put rows in order."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.numerals import DURATION, parse_durations

EPOCH_SECONDS = (9e8, 2.5e9)  # from 1998 to 2049
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
ZONE_HOURS = {"": 0, "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2}
ZONE_HOURS |= {"eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_PART = rf"\d{{1,4}}|(?:{'|'.join(MONTHS)})[a-z]*"
# In lower case. Of a date's three parts, any may be the day; a time of day may stand alone.
MOMENT = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    rf"(?:(?P<a>{_PART})(?:st|nd|rd|th)?[-/. 年]+(?P<b>{_PART})(?:st|nd|rd|th)?[-/., 月]+(?P<c>\d{{1,4}})日?)?"
    r"(?:(?:^|[t ,_]+)(?P<hour>\d{1,3}):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))? *(?P<half>[ap]m)?)?"
    r" *(?P<zone>[a-z]{1,4})? *(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
NUMERIC_FORMS = (r"^(\d{4})-(\d\d)$", r"\1-\2-01"), (r"^(\d{4})(\d\d)(\d\d)t(\d\d):?(\d\d):?", r"\1-\2-\3 \4:\5:")


def read_times(cells: Cells) -> list[np.ndarray]:
    """Numbers in the order of a column's times: two arrays if it leaves open whether days or months come first."""
    if (moments := as_moments(cells)) is not None:
        return moments
    values = cells.plain_numbers
    # Nanoseconds since 1970 are past the limit for other numbers, and are not rounded here.
    return [values.reshape(-1) if values is not None and _are_integers(values) else cells.scalars()]


def as_moments(cells: Cells) -> list[np.ndarray] | None:
    """Like `read_times`, but None unless the column holds dates or times of day."""
    raw = cells.raw
    if isinstance(raw, np.ndarray) and raw.dtype.kind in "Mm":
        raw = pa.chunked_array([pa.array(raw if raw.dtype.kind == "m" else raw.astype("datetime64[us]"))])
    if isinstance(raw, pa.ChunkedArray) and pa.types.is_temporal(raw.type):
        if raw.null_count:
            raise cells.error(raw.is_null().to_numpy(), f"the cell is empty. {cells.advice}")
        return [raw.cast(pa.int64() if raw.type.bit_width == 64 else pa.int32()).to_numpy()]
    if isinstance(raw, np.ndarray) and raw.dtype.kind in "biuf":
        return None
    first = raw[0].as_py() if isinstance(raw, pa.ChunkedArray) else raw[0]
    if DURATION.fullmatch(str(first).strip()) and (seconds := parse_durations(cells.labels[0])) is not None:
        return [seconds[cells.labels[1]]]
    if not _are_moments(_parts([str(first).strip()])).all():
        return None
    if isinstance(raw, pa.ChunkedArray) and not raw.null_count:
        for zone in (None, "UTC"):
            with suppress(pa.ArrowException):
                raw[:1].cast(pa.timestamp("ns", zone))  # a cast is slow to fail on many cells
                return [raw.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()]
    return _written_moments(cells)


def are_half_converted(cells: Cells) -> bool:
    """Whether a spreadsheet seems to have turned the dates up to the 12th into its own, and left the others as text."""
    return _half_converted(_parts(cells.labels[0]))


def are_epochs(values: np.ndarray) -> bool:
    """Whether numbers look like seconds since 1970, or like thousandths, millionths or billionths of them."""
    low, high = float(values.min()), float(values.max())
    return any(EPOCH_SECONDS[0] <= low / 1000**power <= high / 1000**power <= EPOCH_SECONDS[1] for power in range(4))


def holds_times(cells: Cells) -> bool:
    """Whether a column holds dates, times of day, or numbers that look like the time since 1970."""
    values = cells.plain_numbers
    return as_moments(cells) is not None if values is None else are_epochs(values)


def _are_integers(values: np.ndarray) -> bool:
    return values.dtype.kind in "iu" and values.size == len(values)


def _parts(texts: list[str]) -> pa.StructArray:
    array = pc.utf8_lower(pa.array(texts, pa.large_string()))
    for pattern, replacement in ((r"[\x{a0}\x{202f}]", " "), *NUMERIC_FORMS):
        array = pc.replace_substring_regex(array, pattern, replacement)
    return pc.extract_regex(array, MOMENT)


def _are_moments(parts: pa.StructArray) -> np.ndarray:
    return parts.is_valid().to_numpy(zero_copy_only=False) & (_has(parts, "a") | _has(parts, "hour"))


def _has(parts: pa.StructArray, name: str, pattern: str = ".") -> np.ndarray:
    return pc.match_substring_regex(parts.field(name), pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _numbers(parts: pa.StructArray, name: str) -> np.ndarray:
    """A part as a number: 0 if it is absent, and a month's name as its number."""

    def number(text: str) -> float:
        return MONTHS.index(text[:3]) + 1 if text.isalpha() else float(text.replace(",", ".") or 0)

    encoded = parts.field(name).dictionary_encode()
    return np.array([number(text) for text in encoded.dictionary.to_pylist()])[encoded.indices.to_numpy()]


def _written_moments(cells: Cells) -> list[np.ndarray]:
    labels, codes = cells.labels
    parts = _parts(labels)

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise cells.error(codes == wrong.argmax(), f"{labels[wrong.argmax()][:60]!r} {problem}.")

    refuse(~_are_moments(parts), "is not a date or a time like the others. Write it as 2024-01-31 14:30")
    dated, zoned = _has(parts, "a"), _has(parts, "zone") | _has(parts, "sign")
    refuse(dated != dated[0], "cannot be put in order with the others: some have a date, and some only a time")
    refuse(zoned != zoned[0], "cannot be put in order with the others: some have a time zone, and some have none")
    zones = parts.field("zone").dictionary_encode()
    names = zones.dictionary.to_pylist()
    zone_hours = np.array([ZONE_HOURS.get(name, np.nan if len(names) > 1 else 0) for name in names], np.float64)
    offsets = zone_hours[zones.indices.to_numpy()] * 60
    refuse(np.isnan(offsets), "has an unknown time zone. Write it as an offset, such as +09:00")
    offsets += np.where(_has(parts, "sign", "-"), -1, 1) * (_numbers(parts, "hours") * 60 + _numbers(parts, "minutes"))
    hours = _numbers(parts, "hour")
    hours = np.where(_has(parts, "half"), hours % 12 + 12 * _has(parts, "half", "p"), hours)
    clock = np.round(((hours * 60 + _numbers(parts, "minute") - offsets) * 60 + _numbers(parts, "second")) * 1e6)
    if not dated[0]:
        return [clock.astype(np.int64)[codes]]
    readings = [_days(parts, day_first) for day_first in (True, False)]
    if not (valid := [days for days, real in readings if real.all()]):
        refuse(~max((real for _, real in readings), key=np.sum), "is no date in the order that the others have")
    if _half_converted(parts):
        # The spreadsheet took days for months, which scatters its dates over the year.
        valid = sorted([valid[0], _days(parts, bool(readings[0][1].all()), swapped=True)[0]], key=np.ptp)
    return [(days * 86_400_000_000 + clock.astype(np.int64))[codes] for days in valid]


def _half_converted(parts: pa.StructArray) -> bool:
    converted = _has(parts, "a", r"^\d{4}")
    if converted.all() or not converted.any() or (_has(parts, "a", "[a-z]") | _has(parts, "b", "[a-z]")).any():
        return False
    a, b, c = (_numbers(parts, name) for name in "abc")
    return bool((c[converted] <= 12).all() and (np.maximum(a, b)[~converted] > 12).all())


def _days(parts: pa.StructArray, day_first: bool, swapped: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and whether each date exists. `day_first` decides only where the date itself does not.

    If `swapped`, dates that start with their year have the day second.
    """
    a, b, c = (_numbers(parts, name).astype(np.int64) for name in "abc")
    year_first = _has(parts, "a", r"^\d{4}")
    month_second = year_first | _has(parts, "b", "[a-z]") | (day_first & ~_has(parts, "a", "[a-z]"))
    year, month = np.where(year_first, a, c), np.where(month_second, b, a)
    day = np.where(year_first, c, np.where(month_second, a, b))
    month, day = np.where(year_first & swapped, (day, month), (month, day))
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    return days.astype(np.int64), (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
