"""Draw a chart with matplotlib: as a figure for `plot()`, and that same figure as SVG for a page."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from qmmr_torch.monitoring.charts import GRID, LARGEST, LOGGED, Bars, Chart, Curves, Intervals, padded
from qmmr_torch.monitoring.figures import comparison_charts, result_charts
from qmmr_torch.results.findings import Findings, Ranked
from qmmr_torch.results.rounding import digits
from qmmr_torch.results.typesetting import as_html, printable, shortened

WIDTH = 4.8  # inches, which is 461 pixels: half of the report's page, or all of a narrow one
LETTERS = 68  # how many fit across it
MOST_MARKED_POINTS = 25
# matplotlib would read a policy's name with two dollar signs as a formula.
TEXT: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": 9}
# Text stays text, and the same chart gives the same file.
SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "qmmr", "savefig.bbox": "standard"}


@dataclass(frozen=True)
class Pictures:
    """A block of a page: charts side by side, each above its caption."""

    charts: Sequence[Chart]

    @property
    def drawn(self) -> Iterator[tuple[Chart, Markup]]:
        return ((chart, _svg(draw(chart))) for chart in self.charts)

    def text(self) -> str:
        return ""


class _Figures(dict[str, Figure]):
    """Figures by name. pyplot does not know them, so they need no screen and no closing; a notebook shows them all."""

    def __init__(self, charts: dict[str, Chart]) -> None:
        super().__init__({name: draw(chart) for name, chart in charts.items()})
        self._charts = charts

    def _repr_html_(self) -> str:
        return as_html([Pictures(list(self._charts.values()))])


def plot(found: Findings | Ranked) -> dict[str, Figure]:
    """One figure for each chart."""
    return _Figures(result_charts(found) if isinstance(found, Findings) else comparison_charts(found))


def draw(chart: Chart) -> Figure:
    """A figure of the common width, as high as its content needs."""
    figure = Figure(layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(shortened(chart.title, LETTERS - 16), loc="left", fontweight="bold", **TEXT).set_fontsize(11)
    axes.set_xlabel(shortened(chart.x_label, LETTERS + 10), **TEXT)
    axes.set_axisbelow(True)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(length=0, labelsize=TEXT["fontsize"])
    axes.xaxis.set_major_formatter(FuncFormatter(_tick))
    kinds: dict[type, Callable[[Axes, Any], float]] = {Curves: _curves, Intervals: _intervals, Bars: _bars}
    figure.set_size_inches(WIDTH, kinds[type(chart)](axes, chart))
    return figure


def _curves(axes: Axes, chart: Curves) -> float:
    """Draw, and return the height in inches."""
    for index, curve in enumerate(chart.curves):
        marker = "o" if len(curve.x) <= MOST_MARKED_POINTS else ""  # a line alone would not show a single point
        layer = 2 + 1 / (1 + index)  # the first is drawn on top
        axes.plot(curve.x, curve.y, color=curve.color, marker=marker, markersize=3.5, zorder=layer, clip_on=False)
        if curve.band is not None:
            axes.fill_between(curve.x, *curve.band, color=curve.color, alpha=0.2, linewidth=0)
    values = np.concatenate([part for c in chart.curves for part in (c.y, *(() if c.band is None else c.band))])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    logarithmic = chart.sizes and low > 1 / LARGEST and high > 100 * low
    if logarithmic:
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(NullLocator())
    else:
        axes.set_ylim((0, 1.05 * high if high > 1 / LARGEST else 1) if chart.sizes else padded(low, high))
    axes.set_ylabel(shortened(chart.y_label, LETTERS // 2) + " (log scale)" * logarithmic, **TEXT)
    axes.yaxis.set_major_formatter(FuncFormatter(_tick))
    whole = all(curve.x.dtype.kind == "i" for curve in chart.curves)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1))
    axes.grid(True, color=GRID)
    labels = [curve.label for curve in chart.curves]
    return 2.8 + (_legend(axes, axes.get_lines(), labels) if len(labels) > 1 else 0)


def _bars(axes: Axes, chart: Bars) -> float:
    places, height = np.arange(len(chart.labels)), 0.8 / len(chart.series)
    drawn = [
        axes.barh(places - 0.4 + (index + 0.5) * height, np.nan_to_num(each.values), height, color=each.color)
        for index, each in enumerate(chart.series)
    ]
    axes.set_yticks(places, [shortened(label, LETTERS // 3) for label in chart.labels], **TEXT)
    axes.set_ylim(len(places) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.grid(True, axis="x", color=GRID)
    return 1.0 + 0.22 * len(places) + _legend(axes, drawn, [each.label for each in chart.series])


def _legend(axes: Axes, drawn: Sequence[Any], labels: list[str]) -> float:
    """Below the axes, where it hides no curve. Returns its height in inches."""
    labels = [shortened(label, LETTERS - 8) for label in labels]
    columns = max(1, LETTERS // (max(map(len, labels)) + 10))
    # The labels are set afterwards, because a legend drops those that start with an underscore.
    legend = axes.figure.legend(
        drawn, ["curve"] * len(labels), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **TEXT)
    return 0.1 + 0.2 * math.ceil(len(labels) / columns)


def _intervals(axes: Axes, chart: Intervals) -> float:
    """Each row's name and numbers stand above its bar, so that a narrow page has room for long names."""
    low, high = chart.limits
    above: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "in_layout": False, **TEXT}
    above["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    for index, row in enumerate(chart.rows):
        axes.text(0, index - 0.28, shortened(row.label, max(20, LETTERS - 4 - len(row.numbers))), **above)
        axes.text(1, index - 0.28, printable(row.numbers), horizontalalignment="right", **above)
        axes.axhline(index, color=GRID, linewidth=1, zorder=1)
        if math.isnan(row.value):
            continue
        if row.interval is not None:
            axes.plot(np.clip(row.interval, low, high), [index, index], color=row.color, linewidth=2)
        marker = "<" if row.value < low else ">" if row.value > high else "o"
        axes.plot(np.clip([row.value], low, high), [index], color=row.color, marker=marker, clip_on=False)
    if chart.reference is not None:
        axes.axvline(chart.reference, color=LOGGED, linestyle="--", linewidth=1)
    axes.set(xlim=(low, high), ylim=(len(chart.rows) - 0.6, -0.75), yticks=[])
    axes.tick_params(axis="x", length=3)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return 0.95 + 0.38 * len(chart.rows)


def _tick(value: float, _: int) -> str:
    return digits(value, 9)


def _svg(figure: Figure) -> Markup:
    """Safe as markup, since matplotlib escapes the text that it writes."""
    text = io.StringIO()
    with matplotlib.rc_context(SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # browsers have it
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Markup("<svg" + text.getvalue().partition("<svg")[2])
