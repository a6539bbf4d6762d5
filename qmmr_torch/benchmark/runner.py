"""Run estimators on tasks over sizes and seeds, skipping what the folder already holds."""

import itertools
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import torch
from tqdm import tqdm

from qmmr_torch.benchmark.estimators import Estimator, Trial, clock
from qmmr_torch.benchmark.records import Folder, Record, claim
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.benchmark.tasks.task import Policy
from qmmr_torch.errors import InputError
from qmmr_torch.levels.devices import resolve_device
from qmmr_torch.levels.settings import check_count

TARGET = "target"


@dataclass(frozen=True)
class Plan:
    """Every estimator on every task, size and seed. A size of None is the task's own number of episodes.

    Attributes:
        rerun: whether records that exist are made again, as after a change of code that no setting shows.
        prepare: whether to store only what all estimators share, such as the true values, and run none.
        whole_folder: whether the table covers every seed that the folder holds, or only `seeds`.
    """

    estimators: Sequence[Estimator]
    tasks: Sequence[str]
    seeds: Sequence[int]
    sizes: Sequence[int | None] = (None,)
    rollouts: int = 400_000
    device: str = "auto"
    rerun: bool = False
    prepare: bool = False
    whole_folder: bool = True

    def __post_init__(self) -> None:
        for size in self.sizes:
            check_count("episodes", 1 if size is None else size)
        check_count("rollouts", self.rollouts, low=2)
        resolve_device(self.device)


def only_target(task: str) -> dict[str, Policy]:
    return {TARGET: make_task(task).target}


def fill(folder: Folder, plan: Plan, policies_of: Callable[[str], dict[str, Policy]] = only_target) -> None:
    """Store the true values of the plan's classic tasks, and make their missing records."""
    tasks, policies = {name: make_task(name) for name in plan.tasks}, {name: policies_of(name) for name in plan.tasks}
    if plan.estimators or plan.prepare:
        for name, task in tasks.items():
            folder.measure_truth(name, task, policies[name], plan.rollouts)

    def trial(name: str, size: int, seed: int) -> Trial:
        return Trial(tasks[name].logs(seed, size), policies[name], tasks[name].horizon, seed, plan.device)

    fill_records(folder, plan, {name: task.episodes for name, task in tasks.items()}, trial)


def fill_records(folder: Folder, plan: Plan, own_sizes: dict[str, int], make: Callable[[str, int, int], Trial]) -> None:
    """Go seed by seed, so that an interrupted run already has something for every task in `own_sizes`.

    `make(task, episodes, seed)` is called only where a record is missing.
    """
    if plan.prepare or not plan.estimators:
        return
    homes = {each.name: folder.adopt(each.name, each.settings) for each in plan.estimators}
    datasets = itertools.product(plan.seeds, plan.sizes, own_sizes)
    for seed, size, name in tqdm(datasets, total=len(plan.seeds) * len(plan.sizes) * len(own_sizes), disable=None):
        size = size or own_sizes[name]
        trial = cache(partial(make, name, size, seed))
        for estimator in plan.estimators:
            fill_record(folder.place(homes[estimator.name], name, size, seed), estimator, name, trial, plan.rerun)


def fill_record(path: Path, estimator: Estimator, task: str, trial: Callable[[], Trial], rerun: bool) -> None:
    """Make one record, unless it exists or another process is making it."""
    if rerun or not path.exists():
        with claim(path) as mine:
            if mine and (rerun or not path.exists()):
                Folder.save(path, _measure(estimator, task, trial()), estimator.settings)


def _measure(estimator: Estimator, task: str, trial: Trial) -> Record:
    outcomes, refusal, start = {}, None, clock() + trial.time_saved
    try:
        outcomes = estimator(trial)
    except InputError as error:
        refusal = str(error)
    seconds, cpu_seconds = (clock() + trial.time_saved - start).tolist()
    size, machine = len(trial.episodes), describe_machine(trial.device)
    return Record(task, size, estimator.name, trial.seed, outcomes, refusal, seconds, cpu_seconds, machine)


def describe_machine(device: str) -> str:
    chosen = resolve_device(device)
    name = torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else f"{chosen.type} ({platform.machine()})"
    return f"{name}, threads: {torch.get_num_threads()}, torch {torch.__version__}"
