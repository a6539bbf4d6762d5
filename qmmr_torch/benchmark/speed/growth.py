"""How time and memory grow with ten times the episodes, the horizon or the policies."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import qmmr_torch as qmmr
from qmmr_torch.benchmark.speed.timing import Rows, alone, plain_logs
from qmmr_torch.benchmark.tasks import control, make_task


def episodes(count: int = 1000, steps: int = 20, *, repeats: int = 3) -> Rows:
    return _tenfold(
        f"drone, n = {count:,}, H = {steps}", "episodes", _drone, (count, steps), (10 * count, steps), repeats
    )


def horizon(count: int = 1000, steps: int = 20, *, repeats: int = 3) -> Rows:
    return _tenfold(
        f"drone, n = {count:,}, H = {steps}", "horizon", _drone, (count, steps), (count, 10 * steps), repeats
    )


def policies(count: int = 1000, *, repeats: int = 3) -> Rows:
    return _tenfold(f"cartpole, n = {count:,}, one policy", "policies", _cartpole, (count, 1), (count, 10), repeats)


def _tenfold(
    work: str, what: str, prepare: Callable[..., Callable[[], float]], small: tuple, large: tuple, repeats: int
) -> Rows:
    """Memory is counted beyond Python, torch and the logs, which would hide its growth."""
    one, ten = (alone(partial(prepare, *sizes), repeats) for sizes in (small, large))
    memory = ten.added_bytes / one.added_bytes if one.added_bytes else math.inf
    yield [work, f"{one.seconds:.2f}", f"{one.added_bytes / 2**20:.0f} MiB"]
    ratios = f"{ten.seconds / one.seconds:.1f} × the time, {memory:.1f} × the memory"
    yield [f"the same, 10 × the {what}", f"{ten.seconds:.2f}", f"{ten.added_bytes / 2**20:.0f} MiB; {ratios}"]


def _drone(count: int, steps: int) -> Callable[[], float]:
    """A task whose episodes never end."""
    task = dataclasses.replace(make_task("drone"), horizon=steps)
    qmmr.evaluate(plain_logs(dataclasses.replace(task, horizon=2), 0, 20), task.target)  # first calls are not measured
    logs = plain_logs(task, 0, count)
    return lambda: qmmr.evaluate(logs, task.target).estimate


def _cartpole(count: int, targets: int) -> Callable[[], float]:
    task, rules = make_task("cartpole"), {str(place): control.balance(1.25 - place / 8) for place in range(targets)}
    qmmr.evaluate(plain_logs(dataclasses.replace(task, horizon=2), 0, 20), task.target)
    logs = plain_logs(task, 0, count)
    return lambda: qmmr.compare(logs, rules).results["0"].estimate
