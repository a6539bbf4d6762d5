"""Run the tasks on decisions, one file a data set, and write the tables of coverage and of the other figures."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from qmmr_torch.benchmark.decisions.tasks import TASKS, Trial
from qmmr_torch.benchmark.estimators import Estimator
from qmmr_torch.benchmark.records import Folder, claim
from qmmr_torch.benchmark.runner import Plan, describe_machine
from qmmr_torch.benchmark.tables import markdown, median, number
from qmmr_torch.errors import InputError
from qmmr_torch.files import write_text

ALL_TASKS = tuple(TASKS)


def run(out: Path, plan: Plan) -> str:
    """Write and return the tables. Runs are kept in `out`, and made again only with `plan.rerun`."""
    if unknown := [name for name in plan.tasks if name not in TASKS]:
        raise InputError(f"mode=decisions has no task {unknown[0]!r}. Its tasks are: {', '.join(TASKS)}.")
    if not plan.estimators or any(each.kind != "qmmr" for each in plan.estimators):
        raise InputError("mode=decisions runs qmmr and its variants, since no other estimator gives these answers.")
    parts = [part for each in plan.estimators for part in _tables(each.name, _records(Folder(out), plan, each))]
    parts.append(f"Seeds {plan.seeds[0]} to {plan.seeds[-1]}. Measured on: {describe_machine(plan.device)}.")
    write_text(out / "results.md", text := "\n\n".join(parts) + "\n")
    return text


def _records(folder: Folder, plan: Plan, estimator: Estimator) -> dict[str, list[dict[str, Any]]]:
    """By task and size. A data set that another process is working on is left to it."""
    home, records = folder.adopt(estimator.name, estimator.settings), defaultdict(list)
    runs = [
        (seed, name, size or TASKS[name].episodes) for seed in plan.seeds for name in plan.tasks for size in plan.sizes
    ]
    for seed, name, size in tqdm([each for each in runs if each[0] % TASKS[each[1]].every == 0], disable=None):
        path = folder.place(home, name, size, seed)
        with claim(path) as mine:
            if mine and (plan.rerun or not path.exists()):
                trial = Trial(seed, size, plan.rollouts, {"seed": seed, "device": plan.device, **estimator.options})
                TASKS[name].measure(trial)
                write_text(path, json.dumps({"intervals": trial.intervals, "figures": trial.figures}))
        if path.exists():
            records[f"{name}, n = {size:,}"].append(json.loads(path.read_text(encoding="utf-8")))
    return records


def _tables(estimator: str, records: dict[str, list[dict[str, Any]]]) -> list[str]:
    intervals: dict[tuple[str, str], list[dict[str, Any]]] = defaultdict(list)
    figures = defaultdict(list)
    for task, runs in records.items():
        for each in runs:
            for name, found in each["intervals"].items():
                intervals[name, task] += found
            for name, figure in each["figures"].items():
                figures[name, task].append(figure)
    header = ["95% interval", "logs", "holds", "holds where reliable", "median half-width"]
    return [
        f"## {estimator}",
        markdown(header, [[*key, *_coverage(found)] for key, found in intervals.items()]),
        markdown(["figure", "logs", "count, or median (range)"], [[*key, _figure(v)] for key, v in figures.items()]),
    ]


def _coverage(found: list[dict[str, Any]]) -> list[str]:
    reliable = [each["held"] for each in found if each["reliable"]]
    width = number(median([each["half_width"] for each in found]), 2)
    return [_figure([each["held"] for each in found]), _figure(reliable), width]


def _figure(values: list[bool] | list[float]) -> str:
    if all(isinstance(each, bool) for each in values):
        return f"{sum(values)} of {len(values)}"
    low, middle, high = (number(float(each), 2) for each in np.quantile(values, [0, 0.5, 1]))
    return f"{middle} ({low} to {high}), of {len(values)}"
