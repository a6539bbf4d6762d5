"""Run estimators on tasks over sizes and seeds, skipping what the folder already holds."""

import itertools
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from tqdm import tqdm

from qmmr_torch.benchmark.estimators import Estimator, Trial, clock
from qmmr_torch.benchmark.records import Folder, Record
from qmmr_torch.benchmark.tasks import check_task, make_task
from qmmr_torch.benchmark.tasks.task import Policy
from qmmr_torch.errors import InputError
from qmmr_torch.levels.settings import check_count, resolve_device

TARGET = "target"


@dataclass(frozen=True)
class Plan:
    """Every estimator on every task, size and seed. A size of None is the task's own number of episodes."""

    estimators: Sequence[Estimator]
    tasks: Sequence[str]
    seeds: Sequence[int]
    sizes: Sequence[int | None] = (None,)
    rollouts: int = 400_000
    device: str = "auto"

    def __post_init__(self) -> None:
        for task in self.tasks:
            check_task(task)
        for size in self.sizes:
            check_count("episodes", 1 if size is None else size)
        check_count("rollouts", self.rollouts, low=2)
        resolve_device(self.device)


def only_target(task: str) -> dict[str, Policy]:
    return {TARGET: make_task(task).target}


def fill(folder: Folder, plan: Plan, policies_of: Callable[[str], dict[str, Policy]] = only_target) -> None:
    """Make the missing records, seed by seed, so that an interrupted run already has something for every task."""
    if not plan.estimators:
        return
    tasks, policies = {name: make_task(name) for name in plan.tasks}, {name: policies_of(name) for name in plan.tasks}
    homes = {each.name: folder.adopt(each.name, each.settings) for each in plan.estimators}
    for name, task in tasks.items():
        folder.measure_truth(name, task, policies[name], plan.rollouts)
    datasets = itertools.product(plan.seeds, plan.sizes, tasks)
    for seed, size, name in tqdm(datasets, total=len(plan.seeds) * len(plan.sizes) * len(tasks), disable=None):
        task, trial = tasks[name], None
        size = size or task.episodes
        for estimator in plan.estimators:
            path = folder.place(homes[estimator.name], name, size, seed)
            if not path.exists():
                trial = trial or Trial(task.logs(seed, size), policies[name], task.horizon, seed, plan.device)
                folder.save(path, _measure(estimator, name, trial), estimator.settings)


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
