"""Situations in which logs may not answer: how often a result is right or flagged, and how often flagged in vain."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tqdm import tqdm

from qmmr_torch.benchmark.records import Folder
from qmmr_torch.benchmark.runner import Plan, describe_machine
from qmmr_torch.benchmark.situations import tasks
from qmmr_torch.benchmark.situations.tasks import Problem
from qmmr_torch.benchmark.tables import markdown
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.errors import InputError
from qmmr_torch.evaluation import evaluate
from qmmr_torch.files import write_text

# Words of the warnings that these situations call for. On the other modes' tasks, each is a false alarm.
ALARMS = (
    "never took",
    "leave out part of the state",
    "no function of the observation",
    "follows a pattern",
    "fitted to these same logs",
)


@dataclass(frozen=True)
class Situation:
    """With `advice`, the logs cannot answer until it is followed. Without, they can."""

    title: str
    make: Callable[..., Problem]
    advice: str | None = None


SITUATIONS = {
    "rule": Situation("a fixed rule over 50 features", tasks.fixed_rule, "randomized logs"),
    "dose": Situation("a fixed dose formula, 3 steps", tasks.fixed_dose, "logs that explore"),
    "delayed": Situation("state left out of the observations", tasks.delayed_effect, "`history=2`"),
    "memory": Situation("a target with memory, by row", tasks.target_with_memory, "`history=2`"),
    "users": Situation("many episodes a user", tasks.repeated_users),
    "sampled": Situation("sampled episodes with weights", tasks.sampled_rows),
    "trained": Situation("a target trained on the logs", tasks.trained_on_the_logs, "`split`"),
    "masks": Situation("an agent with action masks", tasks.masked_agent),
    "cliff": Situation("few episodes with no noise", tasks.noiseless_cliff),
    "items": Situation("1,000 items with features", tasks.catalogue),
}
ALL_TASKS = tuple(SITUATIONS)


@dataclass(frozen=True)
class _Run:
    right: bool  # whether the interval holds the true value
    flagged: bool


def run(out: Path, plan: Plan, value_network: bool = False) -> str:
    """Write and return the table. Runs are kept in `out`, and made again only with `plan.rerun`."""
    if unknown := [name for name in plan.tasks if name not in SITUATIONS]:
        raise InputError(f"There is no situation {unknown[0]!r}. The situations are: {', '.join(SITUATIONS)}.")
    if not isinstance(value_network, bool):
        raise InputError(f"value_network must be true or false, not {value_network!r}.")
    folder, rows = out / ("default" if value_network else "quick"), []
    for name in tqdm(plan.tasks, disable=None):
        situation = SITUATIONS[name]
        runs = sound = _runs(folder / name, situation.make, plan, value_network)
        if situation.advice:
            sound = _runs(folder / f"{name}-advised", partial(situation.make, advised=True), plan, value_network)
        counts = [
            sum(each.right or each.flagged for each in runs),
            sum(each.flagged for each in runs),
            sum(each.right for each in sound),
            sum(each.flagged for each in sound),
        ]
        cells = [f"{count} of {len(runs)}" for count in counts]
        rows.append([f"`{name}`: {situation.title}", *cells[:2], situation.advice or "none needed", *cells[2:]])
    header = ["situation", "right or flagged", "flagged", "advice", "then right", "false alarms"]
    setting = f"With `Neural(value_network={value_network})`, on seeds {plan.seeds[0]} to {plan.seeds[-1]}."
    parts = [markdown(header, rows), f"{setting} Measured on: {describe_machine(plan.device)}."]
    text = "\n\n".join([*parts, *_false_alarms(out.parent)]) + "\n"
    write_text(out / "results.md", text)
    return text


def _runs(folder: Path, make: Callable[[int], Problem], plan: Plan, value_network: bool) -> list[_Run]:
    runs = []
    for seed in plan.seeds:
        path = folder / f"seed-{seed}.json"
        if plan.rerun or not path.exists():
            problem = make(seed)
            neural = Neural(value_network=value_network, action_features=problem.action_features)
            settings = {"discriminator": neural, "history": problem.history, "seed": seed, "device": plan.device}
            result = evaluate(problem.episodes, problem.policy, **settings)  # type: ignore[arg-type]
            found = {"estimate": result.estimate, "interval": result.interval, "warnings": result.warnings}
            write_text(path, json.dumps({"truth": problem.truth, **found}))
        record = json.loads(path.read_text(encoding="utf-8"))
        low, high = record["interval"]
        runs.append(_Run(low <= record["truth"] <= high, bool(record["warnings"])))
    return runs


def _false_alarms(benchmarks: Path) -> list[str]:
    """A line for each other mode that has run the default into the same folder."""
    lines = []
    for mode in ("accuracy", "agents"):
        records = [each for each in Folder(benchmarks / mode).records() if each.estimator == "qmmr"]
        outcomes = [(record.task, outcome) for record in records for outcome in record.outcomes.values()]
        alarms = [task for task, each in outcomes if any(words in " ".join(each.warnings) for words in ALARMS)]
        if outcomes:
            where = "".join(f" `{task}`: {alarms.count(task)}." for task in sorted(set(alarms)))
            lines.append(f"Such warnings in the runs of `mode={mode}`: {len(alarms)} of {len(outcomes)}.{where}")
    return lines
