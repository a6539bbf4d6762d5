"""Time and memory, as ratios measured side by side in one run, on a GPU where there is one."""

import dataclasses
import importlib.util
import json
import math
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from qmmr_torch.benchmark import speed_agents
from qmmr_torch.benchmark.d3rlpy_fqe import d3rlpy_fqe
from qmmr_torch.benchmark.reading import measure_reading
from qmmr_torch.benchmark.runner import describe_machine
from qmmr_torch.benchmark.tables import markdown
from qmmr_torch.benchmark.tasks import control, make_task
from qmmr_torch.benchmark.tasks.task import Task
from qmmr_torch.benchmark.timing import D3RLPY, Rows, alone, side_by_side
from qmmr_torch.comparison import compare
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.loading import load
from qmmr_torch.discriminators.linear import Linear
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.errors import InputError
from qmmr_torch.evaluation import evaluate
from qmmr_torch.files import write_text
from qmmr_torch.levels.devices import resolve_device
from qmmr_torch.levels.settings import check_count
from qmmr_torch.policies import Uniform
from qmmr_torch.solvers.exact import Exact

_PRODUCTS = ("aten::mm", "aten::addmm", "aten::bmm", "aten::mv", "aten::addmv", "aten::addmv_", "aten::dot")
_FACTORIZATIONS = ("aten::linalg_cholesky_ex", "aten::linalg_solve_triangular", "aten::linalg_inv_ex")
_QUICK = Neural(value_network=False)


def run(out: Path, agents: Path | None = None, rows: object = None, repeats: int | None = None) -> str:
    """Measure the named `rows`, or all that can be, and write speed.md with these and what the folder already holds.

    `agents` is a clone of DLR-RM/rl-trained-agents, and `repeats` how often a time is taken, if not the row's default.
    """
    plain: dict[str, Callable[..., Rows]] = {
        "cartpole": against_fqe, "products": products, "scaling": scaling, "reading": reading, "linear": linear,
        "compare": comparison, "one_step": one_step, "start_up": start_up, "large": large,
    }  # fmt: skip
    trained: dict[str, Callable[..., Rows]] = {"hopper": speed_agents.hopper, "d4rl": speed_agents.d4rl}
    measures = plain | {name: partial(measure, out, agents) for name, measure in trained.items()}
    picked = rows if isinstance(rows, list) else [rows]
    names = list(measures if agents else plain) if rows is None else list(map(str, picked))
    for name in names:
        if name not in measures:
            raise InputError(f"There is no row {name!r}. The rows are: {', '.join(measures)}.")
        if name in trained and agents is None:
            raise InputError(f"The row {name} needs a clone of DLR-RM/rl-trained-agents: agents=FOLDER.")
    if repeats is not None:
        check_count("repeats", repeats)
    for name in names:
        found = list(measures[name](**({} if repeats is None else {"repeats": repeats})))
        write_text(out / f"{name}.json", json.dumps({"machine": describe_machine("auto"), "rows": found}))
        _publish(out, measures)  # after each row, since the large ones take minutes
    return _publish(out, measures)


def _publish(out: Path, names: Iterable[str]) -> str:
    paths = (out / f"{name}.json" for name in names)
    saved = [json.loads(path.read_text(encoding="utf-8")) for path in paths if path.exists()]
    table = markdown(["work", "seconds", "figure"], [row for each in saved for row in each["rows"]])
    text = f"{table}\n\nMeasured on: {'; '.join(sorted({each['machine'] for each in saved}))}.\n"
    write_text(out / "speed.md", text)
    return text


def against_fqe(count: int | None = None, horizon: int | None = None, *, repeats: int = 5) -> Rows:
    """Each repeat has a seed of its own."""
    task = make_task("cartpole")
    task = dataclasses.replace(task, horizon=horizon or task.horizon)
    truth = task.true_value(rollouts=100 * (count or task.episodes))[0]
    datasets = [_logs(task, seed, count) for seed in range(repeats)]
    estimators: dict[str, Callable] = {
        "defaults": evaluate,
        "value_network=False": partial(evaluate, discriminator=_QUICK),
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


def scaling(count: int = 1000, horizon: int = 20, *, repeats: int = 3) -> Rows:
    """On a task whose episodes never end."""
    sizes = {"": (count, horizon), "episodes": (10 * count, horizon), "horizon": (count, 10 * horizon)}
    tasks = [dataclasses.replace(make_task("drone"), episodes=size[0], horizon=size[1]) for size in sizes.values()]
    times = side_by_side(*(partial(evaluate, _logs(task), task.target) for task in tasks), rounds=repeats)
    for name, task, each in zip(sizes, tasks, times, strict=True):
        figure = f"{each / times[0]:.1f} × for 10 × the {name}" if name else ""
        yield [f"drone, n = {task.episodes:,}, H = {task.horizon}", f"{each:.2f}", figure]


def comparison(count: int = 1000, *, repeats: int = 3) -> Rows:
    task = make_task("cartpole")
    logs, policies = _logs(task, 0, count), {str(gain): control.balance(gain / 8) for gain in range(1, 11)}
    one, ten = side_by_side(partial(evaluate, logs, task.target), partial(compare, logs, policies), rounds=repeats)
    yield ["cartpole, compare on 10 policies", f"{ten:.2f}", f"{ten / one:.1f} × one policy"]


def one_step(count: int = 600_000, *, repeats: int = 1) -> Rows:
    task = make_task("clicks")
    [elapsed] = side_by_side(partial(evaluate, _logs(task, 0, count), task.target), rounds=repeats)
    yield [f"clicks, {count:,} one-step episodes", f"{elapsed:.1f}", ""]


def start_up(*, repeats: int = 5) -> Rows:
    command = [sys.executable, "-c", "from qmmr_torch.cli.train import main; main()", "--help"]
    [elapsed] = side_by_side(partial(subprocess.run, command, check=True, capture_output=True), rounds=repeats)
    yield ["qmmr-train --help", f"{elapsed:.2f}", ""]


def products(counts: tuple[int, ...] = (1000,), *, repeats: int = 3) -> Rows:
    """The processor's time in matrix products, as a share of the time of a run without the profiler."""
    task = make_task("cartpole")
    for count in counts:
        work = partial(evaluate, _logs(task, 0, count), task.target, discriminator=_QUICK, device="cpu")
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
        _logs(dataclasses.replace(make_task("inventory"), horizon=horizon), 0, count).save(path)
        _, elapsed, peak = alone(partial(_evaluate_inventory, path), repeats)
        extra = (peak - path.stat().st_size - 8 * count * horizon) / 2**30
    yield [f"inventory, n = {count:,}, H = {horizon}", f"{elapsed:.0f}", f"{extra:.2f} GiB beyond data and weights"]


def _evaluate_inventory(path: Path) -> Callable[[], float]:
    logs, target = load(path), make_task("inventory").target
    return lambda: evaluate(logs, target).estimate


def _logs(task: Task, seed: int = 0, count: int | None = None) -> Episodes:
    return dataclasses.replace(task.logs(seed, count), behavior_log_prob=None)
