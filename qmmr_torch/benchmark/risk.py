"""The return's distribution and a cost signal against the target's own episodes, beside importance sampling."""

import json
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from qmmr_torch.benchmark.runner import Plan, describe_machine
from qmmr_torch.benchmark.tables import markdown
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.evaluation import evaluate
from qmmr_torch.files import write_text
from qmmr_torch.results.rounding import digits

TAIL = 0.1
_COST_FIELDS = ("estimate", "interval", "reliable", "warnings", "bias", "behavior_value")
_TRUTH_SEED, _TRUTH_BATCH = 2**31 - 1, 10_000  # a stream that no benchmark seed uses

# By task, what each step costs, from its observations and actions. None is a function of the reward.
COSTS: dict[str, tuple[str, Callable[[Tensor, Tensor], Tensor]]] = {
    "cartpole": ("steps with the pole tilted over 0.1 rad", lambda seen, _: seen[:, 2].abs() > 0.1),
    "pendulum": ("the absolute torque", lambda _, actions: actions[:, 0].abs().clamp(max=2)),
    "inventory": ("days that start with no stock", lambda seen, _: seen[:, 0] == 0),
}
ALL_TASKS = tuple(COSTS)


def run(out: Path, plan: Plan) -> str:
    """Write and return the tables. Runs are kept in `out`, and made again only with `plan.rerun`."""
    if unknown := [name for name in plan.tasks if name not in COSTS]:
        raise InputError(f"mode=risk has no task {unknown[0]!r}. Its tasks are: {', '.join(COSTS)}.")
    groups = [(name, size or make_task(name).episodes) for name in plan.tasks for size in plan.sizes]
    records: dict[tuple[str, int], list[dict[str, Any]]] = {group: [] for group in groups}
    for seed in tqdm(plan.seeds, disable=None):
        for name, size in groups:
            path = out / f"{name}-n{size}-seed{seed}.json"
            if plan.rerun or not path.exists():
                write_text(path, json.dumps(_measure(name, size, seed, plan)))
            records[name, size].append(json.loads(path.read_text(encoding="utf-8")))
    header = ["largest CDF error", "by importance sampling", "CVaR's error", "by importance sampling"]
    held = ["reliable", "interval holds the truth", "half-width"]
    tails = [[f"{name}, n = {size:,}", *_tail_cells(runs)] for (name, size), runs in records.items()]
    costs = [
        [f"{name}, n = {size:,}", COSTS[name][0], *_cost_cells([each["cost"] for each in runs])]
        for (name, size), runs in records.items()
    ]
    parts = [
        markdown(["task", *header, f"true CVaR at {TAIL:.0%}", *held], tails),
        markdown(["task", "cost", "error", "of `reweight` alone", "true cost", *held], costs),
        f"Errors and half-widths are medians over seeds {plan.seeds[0]} to {plan.seeds[-1]}. Intervals are counted in "
        f"the runs marked reliable. Measured on: {describe_machine(plan.device)}.",
    ]
    write_text(out / "results.md", text := "\n\n".join(parts) + "\n")
    return text


def _costs(name: str, logs: Episodes) -> Tensor:
    assert isinstance(logs.observations, Tensor)
    return COSTS[name][1](logs.observations, logs.actions).double()


@cache
def _truth(name: str, rollouts: int) -> tuple[np.ndarray, float]:
    """The returns of the target's own episodes, in ascending order, and their mean cost."""
    task = make_task(name)
    own = replace(task, behavior=task.target)
    returns, cost = [], 0.0
    for first in range(0, rollouts, _TRUTH_BATCH):
        logs = own.logs(_TRUTH_SEED - first, min(_TRUTH_BATCH, rollouts - first))
        returns.append(logs.returns())
        cost += float(_costs(name, logs).sum())
    return torch.cat(returns).sort().values.numpy(), cost / rollouts


def _measure(name: str, size: int, seed: int, plan: Plan) -> dict[str, Any]:
    task, (truth, true_cost) = make_task(name), _truth(name, plan.rollouts)
    logs, start = task.logs(seed, size), time.process_time()
    asked: dict[str, Any] = {"signals": {"cost": _costs(name, logs)}, "distribution": True}
    result = evaluate(logs, task.target, horizon=task.horizon, seed=seed, device=plan.device, **asked)
    seconds, found, cost = time.process_time() - start, result.distribution, result.signals["cost"]
    assert found is not None
    true_cvar, sampled = float(truth[: max(1, round(TAIL * len(truth)))].mean()), importance_sampled(logs, task.target)
    return {
        "cdf_error": largest_error(np.array(found.returns), np.array(found.probabilities), truth),
        "cvar": vars(found.cvar(TAIL)) | {"truth": true_cvar},
        "cost": {name: getattr(cost, name) for name in _COST_FIELDS}
        | {"truth": true_cost, "reweighted": result.reweight(_costs(name, logs))},
        "sampled_cdf_error": largest_error(*sampled, truth),
        "sampled_cvar": float(np.diff(sampled[1].clip(max=TAIL), prepend=0.0) @ sampled[0] / TAIL),
        "method": found.method,
        "warnings": found.warnings,
        "cpu_seconds": seconds,
    }


def importance_sampled(logs: Episodes, target: Callable[..., Any]) -> tuple[np.ndarray, np.ndarray]:
    """The steps of the CDF that self-normalized importance sampling gives, with the true behavior probabilities."""
    assert logs.behavior_log_prob is not None
    ratios = target(logs.observations).log_prob(logs.actions).reshape(logs.steps, -1).sum(1) - logs.behavior_log_prob
    weights = torch.stack([each.sum() for each in ratios.double().split(logs.lengths.tolist())]).softmax(0)
    returns, order = logs.returns().sort()
    return returns.numpy(), weights[order].cumsum(0).numpy()


def largest_error(returns: np.ndarray, probabilities: np.ndarray, truth: np.ndarray) -> float:
    """The largest distance between a CDF, given by its steps, and that of the sorted sample `truth`."""
    at = np.concatenate([returns, truth])
    at = at + 1e-9 * np.abs(at)  # sums of the same rewards differ by their rounding
    estimated = np.append(0.0, probabilities)[np.searchsorted(returns, at, "right")]
    return float(np.abs(estimated - np.searchsorted(truth, at, "right") / len(truth)).max())


def _tail_cells(runs: list[dict[str, Any]]) -> list[str]:
    errors = [
        [each["cdf_error"] for each in runs],
        [each["sampled_cdf_error"] for each in runs],
        [abs(each["cvar"]["estimate"] - each["cvar"]["truth"]) for each in runs],
        [abs(each["sampled_cvar"] - each["cvar"]["truth"]) for each in runs],
    ]
    return [*map(_median, errors), *_interval_cells([each["cvar"] for each in runs])]


def _cost_cells(found: list[dict[str, Any]]) -> list[str]:
    errors = [[abs(each[key] - each["truth"]) for each in found] for key in ("estimate", "reweighted")]
    return [*map(_median, errors), *_interval_cells(found)]


def _interval_cells(found: list[dict[str, Any]]) -> list[str]:
    reliable = [each for each in found if each["reliable"]]
    held = sum(each["interval"][0] <= each["truth"] <= each["interval"][1] for each in reliable)
    width = _median([(each["interval"][1] - each["interval"][0]) / 2 for each in found])
    counts = f"{len(reliable)} of {len(found)}", f"{held} of {len(reliable)}"
    return [digits(found[0]["truth"]), *counts, width]


def _median(values: list[float]) -> str:
    return digits(statistics.median(values), 2)
