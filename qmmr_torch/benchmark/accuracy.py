"""The accuracy benchmark: each estimator's errors, intervals and verdicts over many seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qmmr_torch.benchmark import tables
from qmmr_torch.benchmark.figure import draw_errors
from qmmr_torch.benchmark.records import Folder, Record
from qmmr_torch.benchmark.runner import TARGET, Plan, fill
from qmmr_torch.benchmark.tables import number, percent, with_error
from qmmr_torch.benchmark.tasks import TASKS

ALL_TASKS = tuple(TASKS)
_LEGEND = (
    "± is one standard error over the seeds. Intervals are at 95%. *Reliable* is the share of runs marked reliable, "
    "and *reliable misses* the share of all runs that are marked reliable and whose interval misses the true value. "
    "Seconds are medians."
)
_COLUMNS = ["estimator", "runs", "RMSE", "bias", "coverage", "half-width", "reliable", "reliable misses"]


@dataclass(frozen=True)
class Score:
    """One estimator on one task and size. A figure that it cannot have is NaN."""

    rmse: float
    rmse_error: float
    bias: float
    coverage: float
    half_width: float
    reliable: float
    reliable_misses: float


def score(records: Sequence[Record], truth: float) -> Score:
    """Of the runs that gave an answer. The RMSE's standard error is by the delta method."""
    outcomes = [record.outcomes[TARGET] for record in records if record.outcomes]
    errors = np.array([outcome.estimate - truth for outcome in outcomes])
    with np.errstate(over="ignore", invalid="ignore"):
        square, square_error = tables.mean_and_error(errors**2)
    rmse = math.sqrt(square)
    intervals = [outcome.interval for outcome in outcomes if outcome.interval is not None]
    verdicts = [(each.reliable, each.interval) for each in outcomes if each.reliable is not None and each.interval]
    return Score(
        rmse=rmse,
        rmse_error=square_error / (2 * rmse) if rmse else 0.0,
        bias=tables.mean(errors),
        coverage=tables.mean([low <= truth <= high for low, high in intervals]),
        half_width=tables.median([(high - low) / 2 for low, high in intervals]),
        reliable=tables.mean([reliable for reliable, _ in verdicts]),
        reliable_misses=tables.mean([reliable and not low <= truth <= high for reliable, (low, high) in verdicts]),
    )


def run(out: Path, plan: Plan) -> str:
    """Fill `out`, write results.md and results.png for all that it holds, and return the table."""
    folder = Folder(out)
    fill(folder, plan)
    return tables.publish(folder, _report, plan)


def _report(folder: Folder, groups: tables.Groups) -> list[str]:
    truths = {task: folder.truth(task, TARGET) for task, _ in groups}
    scores = {
        tables.title(*dataset): {name: score(records, truths[dataset[0]][0]) for name, records in group.items()}
        for dataset, group in groups.items()
    }
    titles = list(scores)
    overviews = [_overview(titles[first : first + 5], scores) for first in range(0, len(titles), 5)]
    parts = ["# Accuracy", *overviews, _LEGEND]
    for (task, size), group in groups.items():
        title, (truth, error) = tables.title(task, size), truths[task]
        rows = [_row(name, records, scores[title][name]) for name, records in group.items()]
        value = f"{truth:.5g} ± {error:.2g}" if error else f"{truth:.5g}, exact"
        parts += [f"## {title}", f"True value: {value}.", tables.markdown([*_COLUMNS, *tables.TIME_COLUMNS], rows)]
        parts += tables.refusals(group)
    points = {
        title: {name: (each.rmse, each.rmse_error, each.bias) for name, each in group.items()}
        for title, group in scores.items()
    }
    draw_errors(folder.path / "results.png", points)
    parts.insert(1 + len(overviews), "![Each estimator's RMSE and bias on each task](results.png)")
    return parts


def _overview(titles: list[str], scores: dict[str, dict[str, Score]]) -> str:
    names = sorted({name for title in titles for name in scores[title]}, key=tables.estimator_order)
    rows = [
        [name, *(number(scores[title][name].rmse, 2) if name in scores[title] else "" for title in titles)]
        for name in names
    ]
    return tables.markdown(["RMSE", *titles], rows)


def _row(name: str, records: list[Record], result: Score) -> list[str]:
    return [
        name,
        tables.runs(records),
        with_error(result.rmse, result.rmse_error),
        number(result.bias, 2),
        percent(result.coverage),
        number(result.half_width, 2),
        percent(result.reliable),
        percent(result.reliable_misses),
        *tables.times(records),
    ]
