"""Descriptions of charts. Everything but the drawing is settled here, so that SVG and matplotlib show the same."""

import math
from dataclasses import dataclass

import numpy as np

from qmmr_torch.results.rounding import digits, with_span
from qmmr_torch.results.typesetting import printable

# Okabe and Ito's colors, which readers with any kind of color blindness can tell apart.
COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#222222", "#b8a900")
TARGET, TRUTH, DOUBT, BASELINE = COLORS[0], COLORS[2], COLORS[5], COLORS[6]
LOGGED, GRID = "#777777", "#e6e6e6"
MOST_POINTS = 600
MOST_MARKED_POINTS = 25
LONGEST_LABEL = 38
LARGEST = 1e300  # beyond it, the width of an axis overflows


@dataclass(frozen=True)
class Axis:
    """A range and its labelled ticks."""

    label: str
    low: float
    high: float
    ticks: dict[float, str]
    logarithmic: bool = False

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)


@dataclass(frozen=True)
class Curve:
    """Values by step. NaN leaves a gap."""

    label: str
    steps: np.ndarray
    values: np.ndarray
    color: str

    @property
    def marked(self) -> bool:
        """A line alone would not show a single step."""
        return len(self.steps) <= MOST_MARKED_POINTS


@dataclass(frozen=True)
class Curves:
    """Curves over the steps. The caption says how to read them."""

    title: str
    caption: str
    curves: list[Curve]
    x: Axis
    y: Axis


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
    """Values one below the other on a common axis, and perhaps a line to judge them by.

    A value beyond the axis is drawn as an arrow at its edge.
    """

    title: str
    caption: str
    rows: list[Row]
    x: Axis
    reference: float | None


Chart = Curves | Intervals


def curve(label: str, values: np.ndarray, color: str) -> Curve:
    """A long curve keeps the least and the greatest value of each stretch, so that no spike is lost."""
    values = np.where(np.abs(values.astype(np.float64)) < LARGEST, values, np.nan).astype(np.float64)
    steps = np.arange(len(values))
    if len(values) > MOST_POINTS:
        stretches = np.array_split(steps, MOST_POINTS // 2)
        kept = [stretch[pick(values[stretch])] for stretch in stretches for pick in (np.argmin, np.argmax)]
        steps = np.unique([0, *kept, len(values) - 1])
    return Curve(label, steps, values[steps], color)


def curves(title: str, caption: str, label: str, lines: list[Curve], sizes: bool = True) -> Curves:
    """`sizes` are never negative: their axis starts at 0, or is logarithmic if they differ by orders of magnitude."""
    values = np.concatenate([line.values for line in lines])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if sizes and low > 0 and high > 100 * low:
        y = _logarithmic_axis(label, low, high)
    else:
        y = _linear_axis(label, 0.0, high or 1.0) if sizes else _linear_axis(label, low, high)
    last = max(int(line.steps[-1]) for line in lines)
    x = _linear_axis("step", 0, last, least_step=1) if last else Axis("step", -1, 1, {0: "0"})
    return Curves(title, caption, lines, x, y)


def intervals(title: str, caption: str, label: str, rows: list[Row], reference: float | None) -> Intervals:
    """The axis holds the reference and every row, but an erratic row's numbers only if they are near the others."""

    def numbers(among: list[Row]) -> list[float]:
        return [number for row in among for number in (row.value, *(row.interval or ())) if abs(number) < LARGEST]

    reference = reference if reference is not None and abs(reference) < LARGEST else None
    held = numbers([row for row in rows if not row.erratic]) + ([] if reference is None else [reference]) or [0.0]
    low, high = min(held), max(held)
    reach = high - low or math.inf
    near = [row for row in rows if low - reach <= row.value <= high + reach]
    held += [number for number in numbers(near) if low - reach <= number <= high + reach]
    axis = _linear_axis(label, min(held), max(held))
    if any(row.value < axis.low or row.value > axis.high for row in rows):
        caption += " An arrow stands for a value beyond the axis."
    return Intervals(title, caption, rows, axis, reference)


def shortened(label: str) -> str:
    """A label that fits a chart. Its middle goes, because long names tend to differ at an end."""
    label, half = printable(label), LONGEST_LABEL // 2
    return label if len(label) <= LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"


def _linear_axis(label: str, low: float, high: float, least_step: float = 0.0) -> Axis:
    size = max(abs(low), abs(high))
    if high - low <= 1e-6 * size or size < 1 / LARGEST:  # constant, up to rounding
        pad = 0.1 * size if size > 1 / LARGEST else 1.0
        low, high = low - pad, high + pad
    power = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = max(least_step, next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor * 6 >= high - low))
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)
    ticks = [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return Axis(label, low, high, {tick: digits(tick, 9) for tick in ticks})


def _logarithmic_axis(label: str, low: float, high: float) -> Axis:
    first, last = math.floor(math.log10(max(low, 1 / LARGEST))), math.ceil(math.log10(max(high, 10 / LARGEST)))
    ticks = [10.0**power for power in range(first, last + 1, math.ceil((last - first) / 6))]
    return Axis(f"{label} (log scale)", 10.0**first, 10.0**last, {tick: digits(tick) for tick in ticks}, True)
