"""Draw a chart as SVG for a page. The report must not need matplotlib, which is an extra."""

import itertools
import math
from collections.abc import Callable

from qmmr_torch.monitoring.charts import GRID, LOGGED, Axis, Chart, Curve, Curves, Intervals, Row, shortened
from qmmr_torch.results.typesetting import escaped

LETTER = 6.7  # the mean width of a character, in pixels
ROW_HEIGHT = 24
AXIS_HEIGHT = 40

Scale = Callable[[float], float]


def figure(chart: Chart) -> str:
    """An HTML figure: the title, the picture and how to read it."""
    kind, (width, height, marks) = (
        ("curves", _curves(chart)) if isinstance(chart, Curves) else ("intervals", _intervals(chart))
    )
    picture = (
        f'<svg viewBox="0 0 {width} {height}" width="{width}" role="img" aria-label="{escaped(chart.title)}" '
        f'font-family="system-ui,sans-serif" font-size="12" fill="currentColor" '
        f'style="display:block;max-width:100%;height:auto">{"".join(marks)}</svg>'
    )
    title, caption = escaped(chart.title), escaped(chart.caption)
    return f'<figure class="{kind}"><b>{title}</b>{picture}<figcaption>{caption}</figcaption></figure>'


def _curves(chart: Curves) -> tuple[int, int, list[str]]:
    width, left = 460, 30 + LETTER * max(map(len, chart.y.ticks.values()))
    legend, top = _legend(chart.curves, left, width) if len(chart.curves) > 1 else ([], 10)
    right, bottom = width - 14, top + 180
    x, y = _scale(chart.x, left, right), _scale(chart.y, bottom, top)
    marks = legend + _horizontal_axis(chart.x, x, top, bottom)
    for tick, label in chart.y.ticks.items():
        marks += [_line(left, y(tick), right, y(tick), GRID), _text(left - 6, y(tick), label, "end")]
    marks.append(f'<g transform="translate(9,{(top + bottom) / 2}) rotate(-90)">{_text(0, 0, chart.y.label)}</g>')
    for curve in reversed(chart.curves):  # the first is drawn on top
        marks += _curve(curve, x, y)
    return width, bottom + AXIS_HEIGHT, marks


def _curve(curve: Curve, x: Scale, y: Scale) -> list[str]:
    marks = []
    pairs = zip(curve.steps.tolist(), curve.values.tolist(), strict=True)
    for missing, stretch in itertools.groupby(pairs, lambda pair: math.isnan(pair[1])):
        if missing:
            continue
        points = [(x(step), y(value)) for step, value in stretch]
        path = " ".join(f"{across:.1f},{down:.1f}" for across, down in points)
        style = f'fill="none" stroke="{curve.color}" stroke-width="1.8" stroke-linejoin="round"'
        marks.append(f'<polyline points="{path}" {style}/>')
        if curve.marked or len(points) == 1:
            marks += [_dot(*point, 2.6, curve.color) for point in points]
    return marks


def _legend(curves: list[Curve], left: float, width: int) -> tuple[list[str], int]:
    """Entries that flow into lines, and the height that they take."""
    marks, across, down = [], left, 14
    for curve in curves:
        label = shortened(curve.label)
        needed = 36 + LETTER * len(label)
        if across > left and across + needed > width:
            across, down = left, down + 17
        marks += [_line(across, down, across + 16, down, curve.color, 3), _text(across + 21, down, label, "start")]
        across += needed
    return marks, down + 14


def _intervals(chart: Intervals) -> tuple[int, int, list[str]]:
    width, top = 940, 6
    left = 24 + LETTER * max(len(shortened(row.label)) for row in chart.rows)
    right = width - 28 - LETTER * max(len(row.numbers) for row in chart.rows)
    bottom = top + ROW_HEIGHT * len(chart.rows)
    x = _scale(chart.x, left, right)
    marks = _horizontal_axis(chart.x, x, top, bottom)
    if chart.reference is not None:
        line = _line(x(chart.reference), top, x(chart.reference), bottom, LOGGED)
        marks.append(f'<g stroke-dasharray="4 3">{line}</g>')
    for index, row in enumerate(chart.rows):
        down = top + ROW_HEIGHT * (index + 0.5)
        marks += [_text(0, down, shortened(row.label), "start"), _text(right + 16, down, row.numbers, "start")]
        marks += _row(row, chart.x, x, down)
    return width, bottom + AXIS_HEIGHT, marks


def _row(row: Row, axis: Axis, x: Scale, down: float) -> list[str]:
    if math.isnan(row.value):
        return []
    marks = []
    if row.interval is not None and not any(map(math.isnan, row.interval)):
        marks.append(_line(x(row.interval[0]), down, x(row.interval[1]), down, row.color, 2.5))
    if axis.clip(row.value) == row.value:
        return [*marks, _dot(x(row.value), down, 4, row.color)]
    tip = 9 if row.value > axis.high else -9
    return [*marks, f'<path d="M{x(row.value):.1f},{down - 5} l{tip},5 l{-tip},5 z" fill="{row.color}"/>']


def _horizontal_axis(axis: Axis, x: Scale, top: float, bottom: float) -> list[str]:
    marks = []
    for tick, label in axis.ticks.items():
        marks += [_line(x(tick), top, x(tick), bottom, GRID), _text(x(tick), bottom + 12, label)]
    start, end = x(axis.low), x(axis.high)
    return [*marks, _line(start, bottom, end, bottom, LOGGED), _text((start + end) / 2, bottom + 30, axis.label)]


def _scale(axis: Axis, start: float, end: float) -> Scale:
    warp: Callable[[float], float] = math.log10 if axis.logarithmic else float
    low, high = warp(axis.low), warp(axis.high)
    return lambda value: start + (end - start) * (warp(axis.clip(value)) - low) / (high - low)


def _line(x1: float, y1: float, x2: float, y2: float, color: str, width: float = 1) -> str:
    return f'<line x1="{x1:.1f}" y1="{y1:.1f}" x2="{x2:.1f}" y2="{y2:.1f}" stroke="{color}" stroke-width="{width}"/>'


def _dot(x: float, y: float, radius: float, color: str) -> str:
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius}" fill="{color}"/>'


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y + 4:.1f}" text-anchor="{anchor}">{escaped(text)}</text>'
