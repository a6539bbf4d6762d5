"""Clocks and a gauge of memory for the speed benchmark."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from qmmr_torch import Episodes, Neural
from qmmr_torch.benchmark.tasks.task import Task

Rows = Iterator[list[str]]  # the work, its seconds, and a figure
D3RLPY = "d3rlpy's FQE"
QUICK = Neural(value_network=False)


@dataclass(frozen=True)
class Measured:
    """A work that ran in a process of its own.

    Attributes:
        value: what it returned.
        seconds: its median time.
        peak_bytes: the most that the process held, Python and torch included.
        added_bytes: how much of that came after the work began.
    """

    value: float
    seconds: float
    peak_bytes: int
    added_bytes: int


def plain_logs(task: Task, seed: int = 0, count: int | None = None) -> Episodes:
    """Without behavior probabilities, whose cross-check would be timed too."""
    return replace(task.logs(seed, count), behavior_log_prob=None)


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


def alone(prepare: Callable[[], Callable[[], float]], rounds: int = 1) -> Measured:
    """Run the work that `prepare` returns in a process of its own, so that the peak memory is that work's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(measure, prepare, rounds).result()


def measure(prepare: Callable[[], Callable[[], float]], rounds: int) -> Measured:
    work, values = prepare(), list[float]()
    before = _bytes("VmRSS")
    [elapsed] = side_by_side(lambda: values.append(work()), rounds=rounds)
    peak = _bytes("VmHWM")
    return Measured(values[0], elapsed, peak, peak - before)


def _bytes(key: str) -> int:
    """Linux's present (VmRSS) or highest (VmHWM) memory. Other systems tell only the highest."""
    if sys.platform == "win32":  # which has no `resource`
        return 0
    if sys.platform != "linux":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # There ru_maxrss starts at the parent's peak.
    return 1024 * int(Path("/proc/self/status").read_text().partition(f"{key}:")[2].split()[0])
