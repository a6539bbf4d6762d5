"""What a chart shows, apart from how it is drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmmr_torch.results.rounding import with_span

# Okabe and Ito's colors, which readers with any kind of color blindness can tell apart.
COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#222222", "#b8a900")
TARGET, TRUTH, DOUBT, BASELINE = COLORS[0], COLORS[2], COLORS[5], COLORS[6]
LOGGED, GRID = "#777777", "#e6e6e6"
MOST_POINTS = 600
LARGEST = 1e200  # beyond it, the arithmetic of an axis overflows


@dataclass(frozen=True)
class Curve:
    """A named line. NaN leaves a gap."""

    label: str
    x: np.ndarray
    y: np.ndarray
    color: str
    band: np.ndarray | None = None  # [2, points], shaded around it


@dataclass(frozen=True)
class Curves:
    """Lines on common axes. The caption says how to read them.

    `sizes` are never negative: their axis starts at 0, or is logarithmic if they differ by orders of magnitude.
    """

    title: str
    caption: str
    y_label: str
    curves: list[Curve]
    sizes: bool = True
    x_label: str = "step"


@dataclass(frozen=True)
class Row:
    """A named value, and its interval if it has one."""

    label: str
    value: float
    interval: tuple[float, float] | None
    color: str
    shown: str | None = None  # the value as text, where no interval says how many digits it has
    erratic: bool = False  # it may be so far off that an axis which held it would show nothing else

    @property
    def numbers(self) -> str:
        return self.shown or with_span(self.value, self.interval)


@dataclass(frozen=True)
class Intervals:
    """Values one below the other on an axis between `limits`, and perhaps a line to judge them by."""

    title: str
    caption: str
    x_label: str
    rows: list[Row]
    limits: tuple[float, float]
    reference: float | None


@dataclass(frozen=True)
class Series:
    """A named bar for each of a chart's labels."""

    label: str
    values: np.ndarray
    color: str


@dataclass(frozen=True)
class Bars:
    """Labels one below the other, each with a bar of every series."""

    title: str
    caption: str
    x_label: str
    labels: list[str]
    series: list[Series]


Chart = Curves | Intervals | Bars


def finite(values: Sequence[float] | np.ndarray) -> np.ndarray:
    """With NaN for what no axis can hold."""
    values = np.asarray(values, np.float64)
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def by_step(label: str, values: np.ndarray, color: str) -> Curve:
    """A long curve keeps the least and the greatest value of each stretch, so that no spike is lost."""
    values = finite(values)
    steps = np.arange(len(values))
    if len(values) > MOST_POINTS:
        stretches = np.array_split(steps, MOST_POINTS // 2)
        kept = [stretch[pick(values[stretch])] for stretch in stretches for pick in (np.argmin, np.argmax)]
        steps = np.unique([0, *kept, len(values) - 1])
    return Curve(label, steps, values[steps], color)


def intervals(title: str, caption: str, x_label: str, rows: list[Row], reference: float | None) -> Intervals:
    """The axis holds the reference and every row, but an erratic row's numbers only if they are near the others."""

    def numbers(among: list[Row]) -> list[float]:
        return [number for row in among for number in (row.value, *(row.interval or ())) if abs(number) < LARGEST]

    reference = reference if reference is not None and abs(reference) < LARGEST else None
    held = numbers([row for row in rows if not row.erratic]) + ([] if reference is None else [reference]) or [0.0]
    low, high = min(held), max(held)
    reach = high - low or math.inf
    near = [row for row in rows if low - reach <= row.value <= high + reach]
    held += [number for number in numbers(near) if low - reach <= number <= high + reach]
    low, high = padded(min(held), max(held))
    if any(row.value < low or row.value > high for row in rows):
        caption += " An arrow stands for a value beyond the axis."
    return Intervals(title, caption, x_label, rows, (low, high), reference)


def padded(low: float, high: float) -> tuple[float, float]:
    """An axis a little wider than its values. Values that differ only by rounding are drawn as equal."""
    size = max(abs(low), abs(high))
    if size < 1 / LARGEST:
        return -1.0, 1.0
    pad = 0.1 * size if high - low <= 1e-6 * size else 0.05 * (high - low)
    return low - pad, high + pad
