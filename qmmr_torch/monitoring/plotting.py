"""Draw the report's charts with matplotlib, for `plot()`."""

import math
from typing import TYPE_CHECKING, Any

from qmmr_torch.errors import import_extra
from qmmr_torch.monitoring import svg
from qmmr_torch.monitoring.charts import GRID, LOGGED, Axis, Chart, Curves, Intervals, shortened
from qmmr_torch.monitoring.figures import comparison_charts, result_charts
from qmmr_torch.results.result import Comparison, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# matplotlib would read a policy's name with two dollar signs as a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class _Figures(dict[str, "Figure"]):
    """Figures by name. pyplot does not know them, so they need no screen and no closing; a notebook shows them all."""

    def __init__(self, charts: dict[str, Chart]) -> None:
        super().__init__({name: _figure(chart) for name, chart in charts.items()})
        self._charts = charts

    def _repr_html_(self) -> str:
        return "".join(map(svg.figure, self._charts.values()))


def plot(found: Result | Comparison) -> "dict[str, Figure]":
    """One figure for each chart of the report."""
    return _Figures(result_charts(found) if isinstance(found, Result) else comparison_charts(found))


def _figure(chart: Chart) -> "Figure":
    size = (6.4, 3.4) if isinstance(chart, Curves) else (8.0, 1.1 + 0.3 * len(chart.rows))
    figure = import_extra("matplotlib.figure", "plot", "plot()").Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(chart.title, loc="left", fontweight="bold", **LITERAL)
    axes.set_axisbelow(True)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(length=0)
    if isinstance(chart, Curves):
        _curves(axes, chart)
    else:
        _intervals(axes, chart)
    _axis(axes, "x", chart.x)
    return figure


def _curves(axes: "Axes", chart: Curves) -> None:
    for index, curve in enumerate(chart.curves):
        marker, layer = "o" if curve.marked else "", 2 + 1 / (1 + index)  # the first is drawn on top
        axes.plot(curve.steps, curve.values, color=curve.color, marker=marker, markersize=4, zorder=layer)
    _axis(axes, "y", chart.y)
    if len(chart.curves) > 1:
        # The labels are set afterwards, because a legend drops those that start with an underscore.
        legend = axes.legend(axes.get_lines(), ["curve"] * len(chart.curves), frameon=False)
        for text, curve in zip(legend.get_texts(), chart.curves, strict=True):
            text.set(text=shortened(curve.label), **LITERAL)


def _intervals(axes: "Axes", chart: Intervals) -> None:
    for index, row in enumerate(chart.rows):
        if math.isnan(row.value):
            continue
        if row.interval is not None:
            axes.plot([chart.x.clip(end) for end in row.interval], [index, index], color=row.color, linewidth=2)
        marker = "<" if row.value < chart.x.low else ">" if row.value > chart.x.high else "o"
        axes.plot([chart.x.clip(row.value)], [index], color=row.color, marker=marker, clip_on=False)
    if chart.reference is not None:
        axes.axvline(chart.reference, color=LOGGED, linestyle="--", linewidth=1)
    places = range(len(chart.rows))
    axes.set_yticks(places, [shortened(row.label) for row in chart.rows], **LITERAL)
    axes.set_ylim(len(chart.rows) - 0.5, -0.5)
    beside = axes.get_yaxis_transform()
    for index, row in enumerate(chart.rows):
        axes.text(1.03, index, row.numbers, transform=beside, verticalalignment="center", **LITERAL)


def _axis(axes: "Axes", name: str, axis: Axis) -> None:
    axes.set(**{f"{name}scale": "log" if axis.logarithmic else "linear"})
    drawn = getattr(axes, f"{name}axis")
    drawn.set_ticks(list(axis.ticks), list(axis.ticks.values()), **LITERAL)
    drawn.set_ticks([], minor=True)
    drawn.set_label_text(axis.label, **LITERAL)
    drawn.grid(True, color=GRID)
    axes.set(**{f"{name}lim": (axis.low, axis.high)})
