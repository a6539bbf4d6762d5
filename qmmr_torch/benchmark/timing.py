"""Clocks and a gauge of memory for the speed benchmark."""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

Rows = Iterator[list[str]]  # the work, its seconds, and a figure
D3RLPY = "d3rlpy's FQE"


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


def alone(prepare: Callable[[], Callable[[], float]], rounds: int = 1) -> tuple[float, float, int]:
    """Run the work that `prepare` returns in a process of its own, so that the peak memory is that work's alone.

    Returns its value, its median time, and the most bytes that the process held, Python and torch included.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, prepare, rounds).result()


def _measure(prepare: Callable[[], Callable[[], float]], rounds: int) -> tuple[float, float, int]:
    work, values = prepare(), list[float]()
    [elapsed] = side_by_side(lambda: values.append(work()), rounds=rounds)
    return values[0], elapsed, _peak_bytes()


def _peak_bytes() -> int:
    if sys.platform == "win32":  # which has no `resource`
        return 0
    if sys.platform != "linux":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # There ru_maxrss starts at the parent's peak.
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
