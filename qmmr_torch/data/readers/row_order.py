"""Sort a table's rows into episodes, and find steps that are repeated or missing."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from qmmr_torch.data.assembly import lengths_between
from qmmr_torch.data.readers.cells import Cells, empty_rows
from qmmr_torch.data.readers.endings import FLAGS, lengths_from_flags
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.data.readers.options import Options, Roles
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.times import read_times
from qmmr_torch.errors import InputError

BOUNDARIES = ("episode", "first", "final_row", *FLAGS)  # without any of these roles, each row is an episode


def read_flags(table: Table, roles: Roles, options: Options) -> dict[str, np.ndarray]:
    """The end flags that the table has. The row in which an episode was lost may leave them empty."""
    flags = {}
    for role in (role for role in FLAGS if role in roles):
        name, filled = roles[role][0], np.ones(table.rows, bool)
        if options.censored:
            filled = ~(empty_rows(table, name) & empty_rows(table, roles["reward"][0]))
        flags[role] = np.zeros(table.rows, bool)
        flags[role][filled] = Cells(table.take(filled), name).flags() if filled.any() else False
    return flags


def sort_into_episodes(
    table: Table, roles: Roles, options: Options, lengths: np.ndarray | None = None
) -> tuple[Table, np.ndarray]:
    """The table in the order of episodes and steps, and the episodes' lengths, which the source may know already."""
    steps = None if "step" not in roles else Cells(table, roles["step"][0]).scalars().astype(np.float64, copy=False)
    counts_from_one_start = steps is not None and lengths is None
    if lengths is not None:
        episodes = np.repeat(np.arange(len(lengths)), lengths)
    elif "episode" in roles:
        episodes = _episode_ranks(Cells(table, roles["episode"][0]))
        lengths = np.bincount(episodes)
    else:
        return _split_in_place(table, roles, options, steps)
    order = _order(episodes, steps) if steps is not None or "time" not in roles else _by_time(table, roles, episodes)
    if order is not None:
        table, steps = table.take(order), None if steps is None else steps[order]
        keys = [roles[role][0] for role in ("episode", "step" if steps is not None else "time") if role in roles]
        table.findings.notes.append(f"The rows were sorted by {' and '.join(keys)}.")
    if steps is not None and counts_from_one_start:
        _check_steps(table, roles["step"][0], steps, lengths)
    if steps is not None and "time" in roles:
        _check_times_follow_steps(table, roles, lengths)
    return table, lengths


def within_episodes(lengths: np.ndarray) -> np.ndarray:
    """[rows - 1] bool: whether the row after each row belongs to the same episode."""
    same = np.ones(lengths.sum() - 1, bool)
    same[lengths.cumsum()[:-1] - 1] = False
    return same


def identifiers(cells: Cells) -> tuple[np.ndarray, list[str]]:
    """Ids as they are if they are whole numbers, and else as indices into the labels that come with them."""
    values = cells.raw
    if isinstance(values, list) and not isinstance(values[0], str):
        values = cells.plain_numbers
    if type(values) is np.ndarray and values.size == len(values):
        exact = values.dtype.kind == "f" and ((np.abs(values) < 2**53) & (values == np.floor(values))).all()
        if exact or values.dtype.kind == "i" or (values.dtype.kind == "u" and values.max() < 2**63):
            return values.reshape(-1).astype(np.int64, copy=False), []
    labels, codes = cells.labels
    return codes, labels


def _split_in_place(table: Table, roles: Roles, options: Options, steps: np.ndarray | None) -> tuple[Table, np.ndarray]:
    """Without ids, an episode's rows must lie together."""
    restarts = None if steps is None or np.ptp(steps) == 0 else np.append(steps[1:] == steps.min(), True)
    restarts = restarts if restarts is not None and restarts[:-1].any() else None
    if not set(BOUNDARIES) & set(roles):
        if restarts is not None:
            raise InputError(
                f"Column {roles['step'][0]!r} counts steps, but no column tells the episodes apart. Name it with "
                f"columns={{'episode': ...}}, or read each row as a one-step episode with {mapping(step=None)}."
            )
        return table, np.ones(table.rows, np.int64)
    lengths = _marked_lengths(table, roles, options) if restarts is None else lengths_between(restarts)
    if steps is not None and not (np.diff(steps) == 1).all():  # else a counter of all rows
        _check_steps(table, roles["step"][0], steps, lengths)
    elif steps is None and "time" in roles:
        readings = read_times(cells := Cells(table, roles["time"][0]))
        backward = [(times[1:] < times[:-1]) & within_episodes(lengths) for times in readings]
        if all(each.any() for each in backward):
            if len(np.unique(readings[0])) < table.rows:
                problem = "time runs backward after this row, and no column tells the episodes apart."
                raise cells.error(backward[0], f"{problem} Name it with columns={{'episode': ...}}.")
            order = _by_time(table, roles, np.zeros(table.rows, np.int64))
            assert order is not None
            table = table.take(order)
            table.findings.notes.append(f"The rows were sorted by {cells.name}, and then split at their flags.")
            lengths = _marked_lengths(table, roles, options)
    return table, lengths


def _marked_lengths(table: Table, roles: Roles, options: Options) -> np.ndarray:
    if "first" in roles:
        return lengths_between(np.append(Cells(table, roles["first"][0]).flags()[1:], True))
    if "final_row" in roles:
        return lengths_between(Cells(table, roles["final_row"][0]).flags())
    return lengths_from_flags(read_flags(table, roles, options), options.ends)


def _order(episodes: np.ndarray, keys: np.ndarray | None) -> np.ndarray | None:
    """The rows by episode and key, ties as they come; None if they are in that order already."""
    backward = episodes[1:] < episodes[:-1]
    if keys is not None:
        backward |= (episodes[1:] == episodes[:-1]) & (keys[1:] < keys[:-1])
    return np.lexsort((episodes,) if keys is None else (keys, episodes)) if backward.any() else None


def _by_time(table: Table, roles: Mapping[str, list[str]], episodes: np.ndarray) -> np.ndarray | None:
    readings = read_times(cells := Cells(table, roles["time"][0]))
    orders = [_order(episodes, times) for times in readings]
    first, last = (np.arange(table.rows) if order is None else order for order in (orders[0], orders[-1]))
    if (differ := first != last).any():
        labels, codes = cells.labels
        row = int(first[differ.argmax()])
        problem = (
            f"{labels[codes[row]]!r} could have the day or the month first, and the order of the rows depends on it"
        )
        raise table.error(row, cells.name, f"{problem}. No date in the column decides: write them as 2024-01-31.")
    times, same = readings[0][first], episodes[first][1:] == episodes[first][:-1]
    # Rows of equal times keep their order, which says something only in a file that is in order otherwise.
    if (tied := same & (times[1:] == times[:-1])).any() and (same & (first[1:] < first[:-1])).any():
        table.findings.warnings.append(
            f"{table.place(first[tied.argmax()]).capitalize()} and {table.place(first[tied.argmax() + 1])} have the "
            f"same episode and the same {cells.name!r} ({tied.sum():,} such pairs), and the rows are not in order, so "
            "it is unknown which came first. Remove repeated rows, or name a counter with columns={'step': ...}."
        )
    return orders[0]


def _episode_ranks(cells: Cells) -> np.ndarray:
    """Number the episodes by their ids, so that the result does not depend on the order of the rows."""
    codes, labels = identifiers(cells)
    if not labels:
        if (codes[1:] < codes[:-1]).any():
            return np.unique(codes, return_inverse=True)[1]
        return np.append(False, codes[1:] != codes[:-1]).cumsum()
    keys: list[float] | list[tuple[int, str]] = [(len(label), label) for label in labels]  # run-2 before run-10
    with suppress(ValueError):
        numbers = [float(label) for label in labels]
        if len(set(numbers)) == len(labels):  # long ids can round to the same float
            keys = numbers
    ranks = np.empty(len(labels), np.int64)
    ranks[sorted(range(len(labels)), key=keys.__getitem__)] = np.arange(len(labels))
    return ranks[codes]


def _check_steps(table: Table, name: str, steps: np.ndarray, lengths: np.ndarray) -> None:
    firsts = lengths.cumsum() - lengths
    wrong = np.append(False, steps[1:] - 1 != steps[:-1])
    wrong[firsts] = steps[firsts] != steps.min()
    if not wrong.any():
        return
    at = int(wrong.argmax())
    if at in firsts:
        problem = (
            f"this episode starts at step {steps[at]:g}, but others at {steps.min():g}: its first rows are missing"
        )
    elif steps[at] == steps[at - 1]:
        problem = f"step {steps[at]:g} is repeated: this episode has it at {table.place(at - 1)} too"
    else:
        problem = f"step {steps[at]:g} follows step {steps[at - 1]:g}: there is a gap in this episode"
    advice = f"If the column only puts the rows in order, pass {mapping(step=None, time=name)}."
    raise table.error(at, name, f"{problem}. {advice}")


def _check_times_follow_steps(table: Table, roles: Roles, lengths: np.ndarray) -> None:
    (step,), (time,) = roles["step"], roles["time"]
    backward = [(times[1:] < times[:-1]) & within_episodes(lengths) for times in read_times(Cells(table, time))]
    if all(each.any() for each in backward):
        table.findings.warnings.append(
            f"Column {time!r} runs backward after {table.place(int(backward[0].argmax()))}, where {step!r} counts "
            f"forward. The steps were followed. Pass {mapping(step=None)} to follow the times, or {mapping(time=None)}."
        )
