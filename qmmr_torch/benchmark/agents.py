"""The trained-agent benchmark: two evaluations from logs of one agent, and one for each agent from logs of all."""

import itertools
from pathlib import Path

from qmmr_torch.benchmark import agent_scores, tables
from qmmr_torch.benchmark.estimators import Trial
from qmmr_torch.benchmark.records import Folder
from qmmr_torch.benchmark.runner import Plan, fill_records
from qmmr_torch.benchmark.tasks.trained import DISCOUNT, ENVIRONMENTS, EPISODES, HORIZON, KINDS, TrainedTask
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.loading import load
from qmmr_torch.errors import InputError

ALL_TASKS = tuple(ENVIRONMENTS)


def run(out: Path, plan: Plan, agents: Path | None) -> str:
    """Fill `out` with the agents of the clone `agents`, write results.md, and return the table.

    A task of the plan is an environment, or one kind of its logs, as in hopper-mixed.
    """
    folder, datasets = Folder(out), _datasets(plan)
    if plan.estimators or plan.prepare:
        if agents is None:
            raise InputError(
                "This benchmark needs trained agents. Clone https://github.com/DLR-RM/rl-trained-agents, and name "
                "that folder, as in agents=rl-trained-agents. Loading its files runs code from them."
            )
        _fill(folder, plan, datasets, agents)
    return tables.publish(folder, agent_scores.report, plan)


def stored_logs(folder: Folder, name: str, task: TrainedTask, kind: str, episodes: int, seed: int) -> Episodes:
    """The logs of one seed. They are simulated once, and always read from their file."""
    path = folder.path / "logs" / f"{name}-{kind}-n{episodes}-seed{seed}.npz"
    if not path.exists():
        task.logs(kind, seed, episodes).save(path)
    return load(path)


def _datasets(plan: Plan) -> dict[str, tuple[str, str]]:
    known = {f"{name}-{kind}": (name, kind) for name in ENVIRONMENTS for kind in KINDS}
    for task in plan.tasks:
        if task not in known and task not in ENVIRONMENTS:
            raise InputError(
                f"There is no task {task!r} with trained agents. The tasks are: {', '.join(ENVIRONMENTS)}, "
                "or one kind of their logs, as in hopper-single and hopper-mixed."
            )
    return {key: (name, kind) for key, (name, kind) in known.items() if key in plan.tasks or name in plan.tasks}


def _fill(folder: Folder, plan: Plan, datasets: dict[str, tuple[str, str]], clone: Path) -> None:
    tasks = {name: TrainedTask(ENVIRONMENTS[name], clone) for name, _ in datasets.values()}
    for name, task in tasks.items():
        # Of both kinds in any case: the score is a share of the spread of all five values.
        folder.measure_truth(name, task, task.targets("single") | task.targets("mixed"), plan.rollouts)

    def trial(dataset: str, size: int, seed: int) -> Trial:
        name, kind = datasets[dataset]
        logs = stored_logs(folder, name, tasks[name], kind, size, seed)
        return Trial(logs, tasks[name].targets(kind), HORIZON, seed, plan.device, DISCOUNT)

    if plan.prepare:
        for seed, size, dataset in itertools.product(plan.seeds, plan.sizes, datasets):
            trial(dataset, size or EPISODES, seed)
    fill_records(folder, plan, dict.fromkeys(datasets, EPISODES), trial)
