"""Experiments that check the paper's claims on finite MDPs, where every true quantity is known. See docs/paper.md."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from qmmr_torch.benchmark.experiments.error import bounds, dimension, tracking
from qmmr_torch.benchmark.experiments.panels import Panel, blank_figure, draw
from qmmr_torch.benchmark.experiments.schemes import no_regret
from qmmr_torch.benchmark.experiments.weights import completeness, horizon
from qmmr_torch.files import atomic_write, write_text
from qmmr_torch.levels.settings import check_count

_FORMAT_VERSION = 1
_STEPS_A_SEED = 200


def run(out: Path, seeds: int = 50) -> None:
    """Write each experiment's figure to `out`/paper-<name>.png, and the numbers in all of them to paper.json.

    The logs are drawn with seeds 0 to `seeds` − 1. The no-regret schemes use one set, and steps in proportion.
    """
    check_count("seeds", seeds)
    experiments: dict[str, Callable[[], list[Panel]]] = {
        "tracking": lambda: tracking(seeds),
        "horizon": lambda: horizon(seeds),
        "bounds": lambda: bounds(seeds),
        "dimension": lambda: dimension(seeds),
        "completeness": lambda: completeness(seeds),
        "no-regret": lambda: no_regret(_STEPS_A_SEED * seeds),
    }
    numbers = {}
    for name, experiment in experiments.items():
        path, figure = Path(out) / f"paper-{name}.png", blank_figure()  # a missing extra is named before any work
        panels = experiment()
        draw(figure, panels)
        with atomic_write(path) as file:
            figure.savefig(file, format="png", metadata={"Software": None})
        numbers[name] = [asdict(panel) for panel in panels]
        print(f"Wrote {path}", flush=True)
    record = {"format_version": _FORMAT_VERSION, "seeds": seeds, "experiments": numbers}
    write_text(Path(out) / "paper.json", json.dumps(record, ensure_ascii=False) + "\n")
