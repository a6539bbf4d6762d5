"""Draw the manual's picture of two runs' TensorBoard events: python scripts/draw_curves.py GOOD_RUN BAD_RUN"""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "curves.png"
CARDS = {
    "Matching loss": ("step", "by_level/matching_loss", "by_level/matching_noise"),
    "Second moment of the weights": ("step", "by_level/second_moment"),
    "Effective sample size": ("step", "by_level/effective_sample_size"),
}

if __name__ == "__main__":
    figure = Figure((11, 5.4), layout="constrained")
    rows = figure.subplots(2, len(CARDS), sharex="col", sharey="col")
    for name, folder, row in zip(("Good run", "Bad run"), sys.argv[1:], rows, strict=True):
        events = EventAccumulator(folder, {"scalars": 0}).Reload()
        row[0].set_ylabel(name, weight="bold")
        for axes, (title, (across, *tags)) in zip(row, CARDS.items(), strict=True):
            for tag in tags:
                points = events.Scalars(tag)
                axes.plot([each.step for each in points], [each.value for each in points], label=tag.split("/")[1])
            axes.set(title=title, xlabel=across, yscale="log")
            axes.grid(alpha=0.3)
        row[0].legend()
    rows[0, 0].set_ylim(1e-3, 1e2)  # a level that matches the mass alone has no loss
    figure.savefig(PICTURE, dpi=90)
