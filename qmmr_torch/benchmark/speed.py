"""Time and memory, as ratios measured side by side in one run, on a GPU where there is one."""

import dataclasses
import importlib.util
import math
import multiprocessing
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from qmmr_torch.baselines import BASELINES
from qmmr_torch.benchmark.d3rlpy_fqe import d3rlpy_fqe
from qmmr_torch.benchmark.runner import describe_machine
from qmmr_torch.benchmark.tables import markdown
from qmmr_torch.benchmark.tasks import control, make_task
from qmmr_torch.benchmark.tasks.task import Task
from qmmr_torch.comparison import compare
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.loading import load
from qmmr_torch.discriminators.linear import Linear
from qmmr_torch.evaluation import evaluate
from qmmr_torch.files import write_text
from qmmr_torch.levels.settings import resolve_device
from qmmr_torch.policies import Uniform
from qmmr_torch.solvers.exact import Exact

Rows = Iterator[list[str]]
_PRODUCTS = ("aten::mm", "aten::addmm", "aten::bmm", "aten::addmv_", "aten::dot")
_FACTORIZATIONS = ("aten::linalg_cholesky_ex", "aten::linalg_solve_triangular")


def run(out: Path) -> str:
    """Write speed.md, again after each row, since the large runs take minutes."""
    rows: list[list[str]] = []
    text = ""
    for measure in (against_fqe, linear, scaling, comparison, one_step, start_up, products, large):
        for row in measure():
            rows.append(row)
            text = f"{markdown(['work', 'seconds', 'figure'], rows)}\n\nMeasured on: {describe_machine('auto')}.\n"
            write_text(out / "speed.md", text)
    return text


def seconds(work: Callable[[], object]) -> float:
    """The wall time."""
    start = time.perf_counter()
    work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def side_by_side(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each work's median time. They take turns, since a shared machine's speed drifts from minute to minute."""
    times = [[seconds(work) for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def against_fqe(seeds: int = 5) -> Rows:
    task = make_task("cartpole")
    truth, datasets = task.true_value()[0], [_logs(task, seed) for seed in range(seeds)]
    estimators: dict[str, Callable] = {"defaults": evaluate, "neural FQE": BASELINES["neural_fqe"]}
    if importlib.util.find_spec("d3rlpy"):
        estimators["d3rlpy's FQE"] = d3rlpy_fqe
    errors: dict[str, list[float]] = {name: [] for name in estimators}

    def on_next_dataset(name: str) -> None:
        seed = len(errors[name])
        errors[name].append(estimators[name](datasets[seed], task.target, seed=seed).estimate - truth)

    for estimator in estimators.values():
        estimator(datasets[0], task.target, horizon=2)  # imports and first calls are not timed
    times = side_by_side(*(partial(on_next_dataset, name) for name in estimators), rounds=seeds)
    for name, each in zip(estimators, times, strict=True):
        error = math.sqrt(statistics.mean(error**2 for error in errors[name]))
        yield [f"cartpole, {name}", f"{each:.2f}", f"{each / times[0]:.1f} × the defaults; RMSE {error:.2f}"]


def linear(count: int = 20_000, horizon: int = 5, widths: tuple[int, ...] = (64, 256, 1024)) -> Rows:
    """The features are the observation, signed by the action, so that computing them costs next to nothing."""
    device, generator = resolve_device("auto"), torch.Generator().manual_seed(0)
    for width in widths:
        steps = count * horizon
        states, actions = (
            torch.randn(steps, width, generator=generator),
            torch.randint(2, (steps,), generator=generator),
        )
        ends = torch.arange(steps) % horizon == horizon - 1
        logs = Episodes.from_transitions(states, actions, states[:, 0], ends, ends)
        signed = Linear(lambda seen, chosen: seen * (2 * chosen[:, None] - 1))
        block = states[:count].to(device, torch.float32 if device.type == "mps" else torch.float64)
        ours, bare = side_by_side(
            partial(evaluate, logs, Uniform(), discriminator=signed, solver=Exact()),
            partial(_factorize, block, horizon),
        )
        yield [
            f"Linear with Exact, n = {count:,}, H = {horizon}, d = {width}",
            f"{ours:.2f}",
            f"{ours / bare:.1f} × bare",
        ]


def _factorize(features: Tensor, times: int) -> None:
    for _ in range(times):
        torch.linalg.eigh(features.T @ features)


def scaling(count: int = 1000, horizon: int = 20) -> Rows:
    """On a task whose episodes never end."""
    sizes = {"": (count, horizon), "episodes": (10 * count, horizon), "horizon": (count, 10 * horizon)}
    tasks = [dataclasses.replace(make_task("drone"), episodes=size[0], horizon=size[1]) for size in sizes.values()]
    times = side_by_side(*(partial(evaluate, _logs(task), task.target) for task in tasks))
    for name, task, each in zip(sizes, tasks, times, strict=True):
        figure = f"{each / times[0]:.1f} × for 10 × the {name}" if name else ""
        yield [f"drone, n = {task.episodes:,}, H = {task.horizon}", f"{each:.2f}", figure]


def comparison(count: int = 1000) -> Rows:
    task = make_task("cartpole")
    logs, policies = _logs(task, 0, count), {str(gain): control.balance(gain / 8) for gain in range(1, 11)}
    one, ten = side_by_side(partial(evaluate, logs, task.target), partial(compare, logs, policies))
    yield ["cartpole, compare on 10 policies", f"{ten:.2f}", f"{ten / one:.1f} × one policy"]


def one_step(count: int = 600_000) -> Rows:
    task = make_task("clicks")
    elapsed = seconds(partial(evaluate, _logs(task, 0, count), task.target))
    yield [f"clicks, {count:,} one-step episodes", f"{elapsed:.1f}", ""]


def start_up() -> Rows:
    command = [sys.executable, "-c", "from qmmr_torch.cli.train import main; main()", "--help"]
    [elapsed] = side_by_side(partial(subprocess.run, command, check=True, capture_output=True))
    yield ["qmmr-train --help", f"{elapsed:.2f}", ""]


def products(counts: tuple[int, ...] = (1000, 10_000)) -> Rows:
    """The processor's time in matrix products, as a share of the time of a run without the profiler."""
    task = make_task("cartpole")
    for count in counts:
        work = partial(evaluate, _logs(task, 0, count), task.target, device="cpu")
        whole = seconds(work)
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            work()
        times = {event.key: event.self_cpu_time_total / 1e6 / whole for event in profile.key_averages()}
        shares = [sum(times.get(name, 0) for name in names) for names in (_PRODUCTS, _FACTORIZATIONS)]
        figure = f"{shares[0]:.0%} in matrix products, {shares[1]:.0%} in factorizations and solves"
        yield [f"cartpole on the CPU, n = {count:,}", f"{whole:.2f}", figure]


def large(count: int = 100_000, horizon: int = 100) -> Rows:
    """In a process of its own, whose peak memory is this run's alone."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool,
    ):
        path = Path(folder) / "logs.npz"
        _logs(dataclasses.replace(make_task("inventory"), horizon=horizon), 0, count).save(path)
        elapsed, peak = pool.submit(_peak, path).result()
        extra = (peak - path.stat().st_size - 8 * count * horizon) / 2**30
    yield [f"inventory, n = {count:,}, H = {horizon}", f"{elapsed:.0f}", f"{extra:.2f} GiB beyond data and weights"]


def _peak(path: Path) -> tuple[float, int]:
    """Seconds, and the most bytes that the whole process held, Python and torch included."""
    elapsed = seconds(partial(evaluate, load(path), make_task("inventory").target))
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _logs(task: Task, seed: int = 0, count: int | None = None) -> Episodes:
    return dataclasses.replace(task.logs(seed, count), behavior_log_prob=None)
