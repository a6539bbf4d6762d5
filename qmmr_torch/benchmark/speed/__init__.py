"""Time and memory, as ratios measured side by side in one run, on a GPU where there is one."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

from qmmr_torch.benchmark.runner import describe_machine
from qmmr_torch.benchmark.speed import growth, parts, peers, trained
from qmmr_torch.benchmark.speed.timing import Rows
from qmmr_torch.benchmark.tables import markdown
from qmmr_torch.errors import InputError
from qmmr_torch.files import write_text
from qmmr_torch.levels.settings import check_count

_ROWS: dict[str, Callable[..., Rows]] = {
    "cartpole": peers.against_fqe,
    "further": peers.further_policy,
    "table": peers.against_doubleml,
    "products": parts.products,
    "episodes": growth.episodes,
    "horizon": growth.horizon,
    "policies": growth.policies,
    "reading": parts.reading,
    "linear": parts.linear,
    "one_step": parts.one_step,
    "start_up": parts.start_up,
    "large": parts.large,
}
_GROUPS = {"scaling": ["episodes", "horizon"], "compare": ["policies"]}
_WITH_AGENTS: dict[str, Callable[..., Rows]] = {"hopper": trained.hopper, "d4rl": trained.d4rl}


def run(out: Path, agents: Path | None = None, rows: object = None, repeats: int | None = None) -> str:
    """Measure the named `rows`, or all that can be, and write speed.md with these and what the folder already holds.

    `agents` is a clone of DLR-RM/rl-trained-agents, and `repeats` how often a time is taken, if not the row's default.
    """
    measures = _ROWS | {name: partial(measure, out, agents) for name, measure in _WITH_AGENTS.items()}
    picked = (measures if agents else _ROWS) if rows is None else rows if isinstance(rows, list) else [rows]
    names = list(dict.fromkeys(member for name in map(str, picked) for member in _GROUPS.get(name, [name])))
    for name in names:
        if name not in measures:
            raise InputError(f"There is no row {name!r}. The rows are: {', '.join(measures)}.")
        if name in _WITH_AGENTS and agents is None:
            raise InputError(f"The row {name} needs a clone of DLR-RM/rl-trained-agents: agents=FOLDER.")
    if repeats is not None:
        check_count("repeats", repeats)
    for name in names:
        found = list(measures[name](**({} if repeats is None else {"repeats": repeats})))
        write_text(out / f"{name}.json", json.dumps({"machine": describe_machine("auto"), "rows": found}))
        _publish(out)  # after each row, since the large ones take minutes
    return _publish(out)


def _publish(out: Path) -> str:
    paths = (out / f"{name}.json" for name in (*_ROWS, *_GROUPS, *_WITH_AGENTS))
    saved = [json.loads(path.read_text(encoding="utf-8")) for path in paths if path.exists()]
    table = markdown(["work", "seconds", "figure"], [row for each in saved for row in each["rows"]])
    text = f"{table}\n\nMeasured on: {'; '.join(sorted({each['machine'] for each in saved}))}.\n"
    write_text(out / "speed.md", text)
    return text
