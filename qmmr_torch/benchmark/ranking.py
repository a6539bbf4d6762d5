"""The ranking benchmark: how well an estimator orders a family of policies from one set of logs."""

from pathlib import Path

import numpy as np

from qmmr_torch.benchmark import tables
from qmmr_torch.benchmark.records import Folder, Record
from qmmr_torch.benchmark.runner import Plan, fill
from qmmr_torch.benchmark.tasks import control, finite
from qmmr_torch.benchmark.tasks.task import Policy
from qmmr_torch.errors import InputError

GAINS = (0.2, 0.35, 0.5, 0.65, 0.8, 1.0, 1.25, 1.5)
EPSILONS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6)
_LEGEND = (
    "Spearman is the rank correlation of the estimates with the true values. Regret is the best policy's true value "
    "minus that of the policy ranked first. ± is one standard error over the seeds. Seconds are medians, for the "
    "whole family."
)
_COLUMNS = ["estimator", "runs", "Spearman", "lowest Spearman", "top-1 regret", "best picked"]


def family(task: str) -> dict[str, Policy]:
    """Policies on both sides of the task's behavior policy."""
    if task == "cartpole":
        return {f"gain-{gain:g}": control.balance(gain) for gain in GAINS}
    if task == "frozenlake":
        table = finite.Table.from_gymnasium("FrozenLake-v1")
        return {f"epsilon-{epsilon:g}": finite.nearly_optimal(table, epsilon) for epsilon in EPSILONS}
    raise InputError(f"The task {task!r} has no family of policies to rank. Choose cartpole or frozenlake.")


def spearman(estimates: np.ndarray, truths: np.ndarray) -> float:
    """Ties share their mean rank, and estimates that are all equal score 0."""
    first, second = (np.sign(values[:, None] - values).sum(1) for values in (estimates, truths))
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def regret(estimates: np.ndarray, truths: np.ndarray) -> float:
    """A tie for the first place is broken at random."""
    return tables.mean(truths.max() - truths[estimates == estimates.max()])


def run(out: Path, plan: Plan) -> str:
    """Fill `out`, write results.md for all that it holds, and return the table."""
    folder = Folder(out)
    fill(folder, plan, family)
    return tables.publish(folder, _report, plan)


def _report(folder: Folder, groups: tables.Groups) -> list[str]:
    parts = ["# Ranking", _LEGEND]
    for (task, size), group in groups.items():
        truths = {name: folder.truth(task, name)[0] for name in family(task)}
        rows = [_row(name, records, truths) for name, records in group.items()]
        parts += [
            f"## {tables.title(task, size)}",
            "True values: " + ", ".join(f"{name} {value:.4g}" for name, value in truths.items()) + ".",
            tables.markdown([*_COLUMNS, *tables.TIME_COLUMNS], rows),
            *tables.refusals(group),
        ]
    return parts


def _row(name: str, records: list[Record], truths: dict[str, float]) -> list[str]:
    values = np.array(list(truths.values()))
    answers = [np.array([each.outcomes[policy].estimate for policy in truths]) for each in records if each.outcomes]
    correlations, regrets = [spearman(each, values) for each in answers], [regret(each, values) for each in answers]
    return [
        name,
        tables.runs(records),
        tables.with_error(*tables.mean_and_error(correlations)),
        tables.number(min(correlations, default=np.nan), 3),
        tables.with_error(*tables.mean_and_error(regrets)),
        tables.percent(tables.mean([each == 0 for each in regrets])),
        *tables.times(records),
    ]
