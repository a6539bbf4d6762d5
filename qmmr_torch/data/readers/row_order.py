"""Sort a table's rows into episodes, and find steps that are repeated or missing."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from qmmr_torch.data.assembly import lengths_between
from qmmr_torch.data.readers.cells import Table
from qmmr_torch.data.readers.endings import lengths_from_flags
from qmmr_torch.errors import InputError


def episode_rows(
    table: Table, roles: Mapping[str, list[str]], flags: Mapping[str, np.ndarray], ends: str | int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the table's rows in the order of episodes and steps, and the episodes' lengths."""
    steps = table.scalars(roles["step"][0]).astype(np.float64) if "step" in roles else None
    order = np.arange(table.rows)
    restarts = None if steps is None or np.ptp(steps) == 0 else np.append(steps[1:] == steps.min(), True)
    if "episode" in roles:
        episodes = _episode_ranks(table, roles["episode"][0])
        order = np.lexsort((order if steps is None else steps, episodes))
        lengths = np.bincount(episodes)
    elif flags and restarts is not None and restarts[:-1].any():
        lengths = lengths_between(restarts)
    elif flags:
        lengths = lengths_from_flags(flags, ends)
        if steps is not None and (np.diff(steps) == 1).all():
            steps = None  # a counter of all rows
    else:
        if restarts is not None and restarts[:-1].any():
            raise InputError(
                f"Column {roles['step'][0]!r} counts steps, but no column tells the episodes apart. Name it with "
                "columns={'episode': ...}, or read each row as a one-step episode with columns={'step': None}."
            )
        return order, np.ones(table.rows, np.int64)
    if steps is not None:
        _check_steps(table, roles["step"][0], steps[order], order, lengths)
    return order, lengths


def _episode_ranks(table: Table, name: str) -> np.ndarray:
    """Number the episodes by their ids, so that the result does not depend on the order of the rows."""
    labels, codes = table.labels(name)
    keys: list[float] | list[tuple[int, str]] = [(len(label), label) for label in labels]  # run-2 before run-10
    with suppress(ValueError):
        numbers = [float(label) for label in labels]
        if len(set(numbers)) == len(labels):  # long ids can round to the same float
            keys = numbers
    ranks = np.empty(len(labels), np.int64)
    ranks[sorted(range(len(labels)), key=keys.__getitem__)] = np.arange(len(labels))
    return ranks[codes]


def _check_steps(table: Table, name: str, steps: np.ndarray, order: np.ndarray, lengths: np.ndarray) -> None:
    within = np.arange(len(steps)) - np.repeat(lengths.cumsum() - lengths, lengths)
    wrong = steps != within + steps.min()
    if not wrong.any():
        return
    at = int(wrong.argmax())
    if within[at] == 0:
        problem = (
            f"this episode starts at step {steps[at]:g}, but others at {steps.min():g}: its first rows are missing"
        )
    elif steps[at] == steps[at - 1]:
        problem = f"step {steps[at]:g} is repeated: this episode has it at {table.place(int(order[at - 1]))} too"
    else:
        problem = f"step {steps[at]:g} follows step {steps[at - 1]:g}: there is a gap in this episode"
    advice = "If the column does not count steps and the rows are in order, pass columns={'step': None}."
    raise table.error(int(order[at]), name, f"{problem}. {advice}")
