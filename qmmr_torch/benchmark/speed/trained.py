"""The speed benchmark's rows that need trained agents. Their logs are simulated once, and kept in the folder."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import cycle
from pathlib import Path

from qmmr_torch.benchmark.d3rlpy_fqe import d3rlpy_fqe, import_d3rlpy
from qmmr_torch.benchmark.speed.timing import D3RLPY, Rows, alone, side_by_side
from qmmr_torch.benchmark.tasks.trained import DISCOUNT, ENVIRONMENTS, EPISODES, HORIZON, LOW_NOISE, Noisy, TrainedTask
from qmmr_torch.comparison import compare
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.loading import load
from qmmr_torch.evaluation import evaluate

POLICIES = 10


def hopper(out: Path, clone: Path, count: int = EPISODES, horizon: int = HORIZON, *, repeats: int = 1) -> Rows:
    """`compare` on the four agents in turn, with rising noise. d3rlpy does the same work for each, so one is timed."""
    import_d3rlpy()
    task = TrainedTask(ENVIRONMENTS["hopper"], clone, horizon=horizon)
    logs, agents = load(_stored_logs(out, task, "mixed", count)), cycle(task.agents.values())
    targets = {str(place): Noisy(next(agents), LOW_NOISE * (1 + place // 4)) for place in range(POLICIES)}
    d3rlpy_fqe(logs.select(slice(8)), targets["0"], horizon=1)  # its first call is not timed
    ours, theirs = side_by_side(
        partial(compare, logs, targets, discount=DISCOUNT),
        partial(d3rlpy_fqe, logs, targets["0"], discount=DISCOUNT),
        rounds=repeats,
    )
    figure = f"{POLICIES * theirs / ours:.1f} × as fast as {POLICIES} times one run of {D3RLPY}"
    yield [f"Hopper's mixed logs, compare on {POLICIES} policies", f"{ours:.1f}", figure]
    yield [f"the same, one run of {D3RLPY}", f"{theirs:.1f}", ""]


def d4rl(out: Path, clone: Path, count: int = 1000, horizon: int = 1000, *, repeats: int = 1) -> Rows:
    """Logs of D4RL's size from one HalfCheetah agent, and that agent with less noise as the target."""
    import_d3rlpy()
    task = TrainedTask(ENVIRONMENTS["halfcheetah"], clone, horizon=horizon)
    path = _stored_logs(out, task, "single", count)
    truth, noise = task.true_value(next(iter(task.targets("single").values())), rollouts=max(2, count // 20))
    works = {f"HalfCheetah, n = {count:,}, H = {horizon:,}, defaults": True, f"the same, {D3RLPY}": False}
    for name, ours in works.items():
        found = alone(partial(_on_halfcheetah, path, clone, ours), repeats)
        extra = (found.peak_bytes - path.stat().st_size) / 2**30
        figure = f"{found.value:.1f} for {truth:.1f} ± {noise:.1f}; {extra:.2f} GiB beyond the data"
        yield [name, f"{found.seconds:.0f}", figure]


def _on_halfcheetah(path: Path, clone: Path, ours: bool) -> Callable[[], float]:
    target = next(iter(TrainedTask(ENVIRONMENTS["halfcheetah"], clone).targets("single").values()))
    logs = load(path)
    estimator: Callable = evaluate if ours else d3rlpy_fqe
    estimator(logs.select(slice(8)), target, horizon=1)  # imports and first calls are not timed
    return lambda: estimator(logs, target, discount=DISCOUNT).estimate


def _stored_logs(out: Path, task: TrainedTask, kind: str, count: int) -> Path:
    path = out / "logs" / f"{task.environment.name}-{kind}-n{count}-h{task.horizon}.npz"
    if not path.exists():
        logs: Episodes = task.logs(kind, 0, count)
        replace(logs, behavior_log_prob=None).save(path)
    return path
