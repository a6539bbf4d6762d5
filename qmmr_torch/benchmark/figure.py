"""The accuracy benchmark's figure: one panel a task, one row an estimator."""

import math
from pathlib import Path
from typing import Any

from qmmr_torch.benchmark.tables import estimator_order, number
from qmmr_torch.files import atomic_write

Point = tuple[float, float, float]
"""RMSE, its standard error, and bias."""

_MOST_COLUMNS = 5
_OURS, _OTHERS = "#0072b2", "#666666"


def draw_errors(path: Path, panels: dict[str, dict[str, Point]]) -> None:
    """Write a PNG file."""
    from matplotlib.figure import Figure

    names = sorted({name for points in panels.values() for name in points}, key=estimator_order)
    columns = min(len(panels), _MOST_COLUMNS)
    rows = math.ceil(len(panels) / columns)
    size = max(6.0, 1.3 + 2.4 * columns), 0.4 + rows * (0.9 + 0.22 * len(names))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).flatten()
    for axes, (title, points) in zip(grid, panels.items(), strict=False):
        axes.set_title(title, fontsize=10)
        _panel(axes, names, points)
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    figure.supxlabel("● RMSE ± one standard error      | size of the bias      (lower is better)", fontsize=9)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=110)


def _panel(axes: Any, names: list[str], points: dict[str, Point]) -> None:
    shown = {name: point for name, point in points.items() if 0 < point[0] < math.inf}
    sizes = [rmse for rmse, _, _ in shown.values()] or [1.0]
    axes.set(xscale="log", xlim=(min(sizes) / 4, max(sizes) * 6), ylim=(len(names) - 0.5, -0.5))
    for name, (rmse, error, bias) in shown.items():
        row, color = names.index(name), _OURS if estimator_order(name)[0] < 2 else _OTHERS
        error = error if math.isfinite(error) else 0.0
        axes.errorbar(rmse, row, xerr=error, fmt="o", markersize=4, color=color)
        axes.plot(abs(bias), row, "|", color=color)
        label = number(rmse, 2)
        axes.annotate(label, (rmse + error, row), (5, 0), textcoords="offset points", va="center", fontsize=7)
    axes.set_yticks(range(len(names)), names)
    axes.tick_params(labelsize=8)
    axes.tick_params(which="minor", labelbottom=False)
    axes.grid(axis="y", color="#eeeeee")
    axes.spines[["top", "right"]].set_visible(False)
