"""The speed benchmark's rows against other libraries."""

import dataclasses
import importlib.util
import itertools
import math
import statistics
from collections.abc import Callable
from functools import partial

import numpy as np

import qmmr_torch as qmmr
from qmmr_torch.benchmark.d3rlpy_fqe import d3rlpy_fqe
from qmmr_torch.benchmark.doubleml_apo import doubleml_apo
from qmmr_torch.benchmark.families.problem import sigmoid
from qmmr_torch.benchmark.speed.timing import D3RLPY, QUICK, Rows, plain_logs, side_by_side
from qmmr_torch.benchmark.tasks import control, make_task


def against_fqe(count: int | None = None, horizon: int | None = None, *, repeats: int = 5) -> Rows:
    """Each repeat has a seed of its own."""
    task = make_task("cartpole")
    task = dataclasses.replace(task, horizon=horizon or task.horizon)
    truth = task.true_value(rollouts=100 * (count or task.episodes))[0]
    datasets = [plain_logs(task, seed, count) for seed in range(repeats)]
    estimators: dict[str, Callable] = {
        "defaults": qmmr.evaluate,
        "value_network=False": partial(qmmr.evaluate, discriminator=QUICK),
    }
    if importlib.util.find_spec("d3rlpy"):
        estimators[D3RLPY] = d3rlpy_fqe
    errors: dict[str, list[float]] = {name: [] for name in estimators}

    def on_next_dataset(name: str) -> None:
        seed = len(errors[name])
        errors[name].append(estimators[name](datasets[seed], task.target, seed=seed).estimate - truth)

    for estimator in estimators.values():
        estimator(datasets[0].select(slice(50)), task.target, horizon=1)  # imports and first calls are not timed
    works = (partial(on_next_dataset, name) for name in estimators)
    times = dict(zip(estimators, side_by_side(*works, rounds=repeats), strict=True))
    for name, each in times.items():
        error = math.sqrt(statistics.mean(error**2 for error in errors[name]))
        faster = f"{times[D3RLPY] / each:.1f} × as fast as {D3RLPY}; " if D3RLPY in times and name != D3RLPY else ""
        yield [f"cartpole, {name}", f"{each:.2f}", f"{faster}RMSE {error:.2f}"]


def further_policy(count: int | None = None, horizon: int | None = None, *, repeats: int = 3) -> Rows:
    """On a `Fitted` that has served one policy. Each repeat has a new one, so that it can reuse nothing of its own."""
    task = make_task("cartpole")
    logs = plain_logs(dataclasses.replace(task, horizon=horizon or task.horizon), 0, count)
    fitted, gains = qmmr.fit(logs), (1 - 0.05 * place for place in itertools.count())
    works: list[Callable] = [lambda: fitted.evaluate(control.balance(next(gains)))]
    works[0]()
    if importlib.util.find_spec("d3rlpy"):
        d3rlpy_fqe(logs.select(slice(50)), task.target, horizon=1)  # imports and first calls are not timed
        works.append(partial(d3rlpy_fqe, logs, task.target))
    ours, *theirs = side_by_side(*works, rounds=repeats)
    figure = f"{theirs[0] / ours:.1f} × as fast as {D3RLPY}, which takes {theirs[0]:.1f} s" if theirs else ""
    yield ["cartpole, a further policy on a Fitted", f"{ours:.2f}", figure]


def against_doubleml(rows: int = 3000, columns: int = 30, *, repeats: int = 3) -> Rows:
    """The target treats all, so DoubleML fits one arm: an outcome and a propensity on each of five folds."""
    random = np.random.default_rng(0)
    x = random.normal(size=(columns, rows))
    risk = np.abs(x[0]) + np.sin(2 * x[1]) + x[2] * x[3] - math.sqrt(2 / math.pi)  # of mean 0
    treated = random.random(rows) < sigmoid(risk / 2)
    table = {f"obs_x{place}": column for place, column in enumerate(x)}
    logs = qmmr.load(table | {"action": 1 * treated, "reward": risk + treated + random.normal(size=rows)})
    target, estimates = qmmr.policies.Named(lambda _: 1), dict[str, float]()
    estimators: dict[str, Callable] = {"defaults": qmmr.evaluate}
    if importlib.util.find_spec("doubleml"):
        estimators["DoubleML"] = doubleml_apo

    def run(name: str, count: int = rows) -> None:
        estimates[name] = estimators[name](logs.select(slice(count)), target).estimate

    for name in estimators:
        run(name, 100)  # imports and first calls are not timed
    times = side_by_side(*(partial(run, name) for name in estimators), rounds=repeats)
    for name, each in zip(estimators, times, strict=True):
        ratio = f"{each / times[1]:.1f} × the time of DoubleML; " if name == "defaults" and len(times) > 1 else ""
        work = f"a table of {rows:,} rows and {columns} columns, {name}"
        yield [work, f"{each:.2f}", f"{ratio}{estimates[name]:.2f} for a true 1"]
