"""What an experiment returns, and how it is drawn."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from qmmr_torch.monitoring.charts import COLORS, GRID, LOGGED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS, _DASHES = "os^Dv", ("--", ":", "-.")
_MOST_MARKED = 12


@dataclass(frozen=True)
class Panel:
    """Named curves over one `x`: `measured` on logs, in color, and `references` to compare them with, in grey."""

    title: str
    x_label: str
    x: list[int]
    measured: dict[str, list[float]]
    references: dict[str, list[float]] = field(default_factory=dict)
    x_scale: str = "log"
    y_scale: str = "log"
    y_label: str = ""


def blank_figure() -> "Figure":
    """pyplot does not know it, so it needs no screen and no closing."""
    from matplotlib.figure import Figure

    return Figure(figsize=(9.0, 3.9), dpi=90, layout="constrained")


def draw(figure: "Figure", panels: list[Panel]) -> None:
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for index, (label, values) in enumerate(panel.measured.items()):
            # Each is thinner than the one before, so that curves that coincide all show.
            marker, width = _MARKERS[index] if len(values) <= _MOST_MARKED else "", 3.2 * 0.68**index
            axes.plot(
                panel.x,
                values,
                label=label,
                color=COLORS[index],
                marker=marker,
                markersize=3 + 1.5 * width,
                linewidth=width,
            )
        for index, (label, values) in enumerate(panel.references.items()):
            axes.plot(panel.x, values, label=label, color=LOGGED, linestyle=_DASHES[index], linewidth=1.2)
        axes.set(xlabel=panel.x_label, ylabel=panel.y_label, xscale=panel.x_scale, yscale=panel.y_scale)
        if len(panel.x) <= _MOST_MARKED:
            axes.set_xticks(panel.x, [f"{each:,}" for each in panel.x])
            axes.set_xticks([], minor=True)
        axes.set_title(panel.title, loc="left", fontweight="bold", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(True, color=GRID)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False, fontsize=9)
