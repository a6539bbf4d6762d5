"""The speed benchmark's rows on single parts of a run, and on very large logs."""

import dataclasses
import math
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from qmmr_torch.benchmark.reading import measure_reading
from qmmr_torch.benchmark.speed.timing import QUICK, Rows, alone, plain_logs, side_by_side
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.loading import load
from qmmr_torch.discriminators.linear import Linear
from qmmr_torch.evaluation import evaluate
from qmmr_torch.levels.devices import resolve_device
from qmmr_torch.policies import Uniform
from qmmr_torch.solvers.exact import Exact

_PRODUCTS = ("aten::mm", "aten::addmm", "aten::bmm", "aten::mv", "aten::addmv", "aten::addmv_", "aten::dot")
_FACTORIZATIONS = ("aten::linalg_cholesky_ex", "aten::linalg_solve_triangular", "aten::linalg_inv_ex")


def reading(rows: int = 1_000_000, *, repeats: int = 1) -> Rows:
    runs = [measure_reading(rows) for _ in range(repeats)]
    ours, theirs = (
        [statistics.median(each[reader][key] for each in runs) for key in ("seconds", "peak_bytes")]
        for reader in ("load", "pandas")
    )
    time, memory = (one / other if other else math.inf for one, other in zip(ours, theirs, strict=True))
    figure = f"{time:.1f} × the time and {memory:.1f} × the memory of pandas.read_csv"
    yield [f"load, a CSV of {rows:,} rows", f"{ours[0]:.2f}", figure]


def linear(
    count: int = 20_000, horizon: int = 5, widths: tuple[int, ...] = (64, 256, 1024), *, repeats: int = 5
) -> Rows:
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
        block = states[:count].to(device, torch.float64)
        ours, bare = side_by_side(
            partial(evaluate, logs, Uniform(), discriminator=signed, solver=Exact()),
            partial(_factorize, block, horizon),
            rounds=repeats,
        )
        yield [
            f"Linear with Exact, n = {count:,}, H = {horizon}, d = {width}",
            f"{ours:.2f}",
            f"{ours / bare:.1f} × bare",
        ]


def _factorize(features: Tensor, times: int) -> None:
    for _ in range(times):
        torch.linalg.eigh(features.T @ features)


def one_step(count: int = 600_000, *, repeats: int = 1) -> Rows:
    task = make_task("clicks")
    [elapsed] = side_by_side(partial(evaluate, plain_logs(task, 0, count), task.target), rounds=repeats)
    yield [f"clicks, {count:,} one-step episodes", f"{elapsed:.1f}", ""]


def start_up(*, repeats: int = 5) -> Rows:
    command = [sys.executable, "-c", "from qmmr_torch.cli.train import main; main()", "--help"]
    [elapsed] = side_by_side(partial(subprocess.run, command, check=True, capture_output=True), rounds=repeats)
    yield ["qmmr-train --help", f"{elapsed:.2f}", ""]


def products(counts: tuple[int, ...] = (1000,), *, repeats: int = 3) -> Rows:
    """The processor's time in matrix products, as a share of the time of a run without the profiler."""
    task = make_task("cartpole")
    for count in counts:
        work = partial(evaluate, plain_logs(task, 0, count), task.target, discriminator=QUICK, device="cpu")
        [whole] = side_by_side(work, rounds=repeats)
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            work()
        times = {event.key: event.self_cpu_time_total / 1e6 / whole for event in profile.key_averages()}
        shares = [sum(times.get(name, 0) for name in names) for names in (_PRODUCTS, _FACTORIZATIONS)]
        figure = f"{shares[0]:.0%} in matrix products, {shares[1]:.0%} in factorizations and solves"
        yield [f"cartpole on the CPU, value_network=False, n = {count:,}", f"{whole:.2f}", figure]


def large(count: int = 100_000, horizon: int = 100, *, repeats: int = 1) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "logs.npz"
        plain_logs(dataclasses.replace(make_task("inventory"), horizon=horizon), 0, count).save(path)
        found = alone(partial(_evaluate_inventory, path), repeats)
        extra = (found.peak_bytes - path.stat().st_size - 8 * count * horizon) / 2**30
    yield [
        f"inventory, n = {count:,}, H = {horizon}",
        f"{found.seconds:.0f}",
        f"{extra:.2f} GiB beyond data and weights",
    ]


def _evaluate_inventory(path: Path) -> Callable[[], float]:
    logs, target = load(path), make_task("inventory").target
    return lambda: evaluate(logs, target).estimate
