"""What the accuracy and the ranking tables share: grouping, summary figures and Markdown."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from qmmr_torch.benchmark.estimators import BUILT_IN
from qmmr_torch.benchmark.records import Folder, Record
from qmmr_torch.benchmark.runner import Plan
from qmmr_torch.benchmark.tasks import TASKS
from qmmr_torch.errors import InputError
from qmmr_torch.files import write_text

Groups = dict[tuple[str, int], dict[str, list[Record]]]
"""Records by task and size, then by estimator."""
Values = Sequence[float] | np.ndarray

TIME_COLUMNS = ["seconds", "CPU seconds"]
_NOTHING = "–"


def publish(folder: Folder, report: Callable[[Folder, Groups], list[str]], plan: Plan | None = None) -> str:
    """Write results.md from the report's paragraphs, and again if another process added records meanwhile."""
    if plan is not None and plan.prepare:
        return "The true values are stored, and no estimator was run."
    for _ in range(3):  # a process that is still adding records will write its own table
        files, records = folder.current(), list(folder.records())
        if plan is not None and not plan.whole_folder:
            records = [record for record in records if record.seed in plan.seeds]
        if not records:
            raise InputError(f"{folder.path} holds no records. Name some estimators and tasks to run.")
        parts = report(folder, _grouped(records))
        parts.append("Measured on: " + "; ".join(sorted({record.machine for record in records})) + ".")
        if superseded := folder.superseded():
            parts.append(f"Records left out, because their estimator has run with other settings since: {superseded}.")
        text = "\n\n".join(parts) + "\n"
        write_text(folder.path / "results.md", text)
        if folder.current() == files:
            break
    return text


def estimator_order(name: str) -> tuple[int, int, str]:
    """Q-MMR, the variants, then the baselines."""
    if name not in BUILT_IN:
        return 1, 0, name
    return 2 * ("estimator" in BUILT_IN[name]), list(BUILT_IN).index(name), name


def _grouped(records: list[Record]) -> Groups:
    places = {name: place for place, name in enumerate(TASKS)}
    groups: Groups = {}
    for record in sorted(records, key=lambda r: (places.get(r.task, -1), -r.episodes, estimator_order(r.estimator))):
        groups.setdefault((record.task, record.episodes), {}).setdefault(record.estimator, []).append(record)
    return groups


def title(task: str, episodes: int) -> str:
    return f"{task}, n = {episodes:,}"


def runs(records: list[Record]) -> str:
    answered = sum(record.refusal is None for record in records)
    return str(answered) if answered == len(records) else f"{answered} of {len(records)}"


def times(records: list[Record]) -> list[str]:
    answered = [record for record in records if record.refusal is None]
    spans = [record.seconds for record in answered], [record.cpu_seconds for record in answered]
    return [number(median(each), 2) for each in spans]


def refusals(group: dict[str, list[Record]]) -> list[str]:
    """A paragraph for each estimator that refused some logs, with its first reason."""
    reasons = {name: next((each.refusal for each in records if each.refusal), None) for name, records in group.items()}
    return [f"`{name}` refused: {reason}" for name, reason in reasons.items() if reason]


def mean(values: Values) -> float:
    return float(np.mean(values)) if len(values) else math.nan


def median(values: Values) -> float:
    return float(np.median(values)) if len(values) else math.nan


def mean_and_error(values: Values) -> tuple[float, float]:
    return mean(values), float(np.std(values, ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def number(value: float, digits: int) -> str:
    """At least `digits` significant digits, with an exponent only for extremes."""
    if math.isnan(value):
        return _NOTHING
    if not 1e-5 <= abs(value) < 1e6:
        return f"{value:.{digits}g}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def with_error(value: float, error: float) -> str:
    return number(value, 3) if math.isnan(error) else f"{number(value, 3)} ± {number(error, 2)}"


def percent(share: float) -> str:
    return _NOTHING if math.isnan(share) else f"{share:.0%}"


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """A table whose columns line up in a terminal too."""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in (header, rule, *rows))
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
