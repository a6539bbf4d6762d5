"""Sort a table's rows into episodes, and find steps that are repeated or missing."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from qmmr_torch.data.assembly import lengths_between
from qmmr_torch.data.readers.cells import Cells, empty_rows
from qmmr_torch.data.readers.endings import FLAGS, lengths_from_flags
from qmmr_torch.data.readers.ignored import counts_steps, ignored_columns, read_column
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.data.readers.options import Options, Roles
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.times import are_half_converted, read_times
from qmmr_torch.errors import InputError, advice

BOUNDARIES = ("episode", "environment", "first", "final_row", *FLAGS)  # without any of these, each row is an episode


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
        if "environment" in roles:  # each may count its episodes from the start
            streams = _episode_ranks(Cells(table, roles["environment"][0]))
            episodes = np.unique(streams * table.rows + episodes, return_inverse=True)[1]
        lengths = np.bincount(episodes)
    else:
        return _split_in_place(table, roles, options, steps)
    order = _order(episodes, steps) if steps is not None or "time" not in roles else _by_time(table, roles, episodes)
    if order is not None:
        table, steps = table.take(order), None if steps is None else steps[order]
        keys = [roles[role][0] for role in ("episode", "step" if steps is not None else "time") if role in roles]
        table.findings.notes.append(f"The rows were sorted by {' and '.join(keys)}.")
    if steps is not None and counts_from_one_start:
        _check_steps(table, roles["step"][0], steps, lengths, options)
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


def is_one_run(roles: Roles, options: Options) -> bool:
    """Whether nothing tells episodes apart, and the user asked for the rows to be cut into some."""
    timed = isinstance(options.ends, int) and options.ends > 1 and options.leaves_open("episode")
    return not set(BOUNDARIES) & set(roles) and (timed or options.window is not None)


def _split_in_place(table: Table, roles: Roles, options: Options, steps: np.ndarray | None) -> tuple[Table, np.ndarray]:
    """Without ids, an episode's rows must lie together, or be those of one environment."""
    one_run = is_one_run(roles, options)
    names = roles.get("environment") or (roles.get("cluster") if one_run else None)
    streams = _episode_ranks(Cells(table, names[0])) if names else np.zeros(table.rows, np.int8)
    if names and (order := _order(streams, None)) is not None:
        table, streams, steps = table.take(order), streams[order], None if steps is None else steps[order]
        table.findings.notes.append(f"The rows were sorted by {names[0]}.")
    breaks = np.append(streams[1:] != streams[:-1], True)
    restarts = None if steps is None or np.ptp(steps) == 0 else np.append(steps[1:] == steps.min(), True) & ~breaks
    restarts = restarts | breaks if restarts is not None and restarts.any() else None
    if not set(BOUNDARIES) & set(roles):
        if restarts is not None:
            raise InputError(
                f"Column {roles['step'][0]!r} counts steps, but no column tells the episodes apart. Name it with "
                f"{mapping(episode=_likely_id(table, roles))}, or read each row as a one-step episode with "
                f"{mapping(step=None)}."
            )
        if not one_run:
            return table, np.ones(table.rows, np.int64)
    lengths = _marked_lengths(table, roles, options, breaks) if restarts is None else lengths_between(restarts)
    if steps is not None and not (np.diff(steps) == 1)[~breaks[:-1]].all():  # else a counter of all rows
        _check_steps(table, roles["step"][0], steps, lengths, options)
    elif steps is None and "time" in roles:
        readings = read_times(cells := Cells(table, roles["time"][0]))
        backward = [(times[1:] < times[:-1]) & within_episodes(lengths) for times in readings]
        if all(each.any() for each in backward):
            order = np.lexsort((readings[0], streams))
            if (np.diff(readings[0][order]) == 0)[~breaks[:-1]].any():
                if one_run and options.window is None:  # episodes of one length, each with its own clock
                    return table, lengths
                problem = "time runs backward after this row, and no column tells the episodes apart."
                raise cells.error(backward[0], f"{problem} Name it with {mapping(episode=...)}.")
            table = table.take(np.asarray(_by_time(table, roles, streams)))
            table.findings.notes.append(f"The rows were sorted by {cells.name}, and then split into episodes.")
            lengths = _marked_lengths(table, roles, options, breaks)
    return table, lengths


def _marked_lengths(table: Table, roles: Roles, options: Options, breaks: np.ndarray) -> np.ndarray:
    if "first" in roles:
        return lengths_between(np.append(Cells(table, roles["first"][0]).flags()[1:], True) | breaks)
    if "final_row" in roles:
        return lengths_between(Cells(table, roles["final_row"][0]).flags() | breaks)
    return lengths_from_flags(read_flags(table, roles, options), options.ends, breaks)


def _likely_id(table: Table, roles: Roles) -> object:
    """The ignored column within whose values the steps count up, or `...` if there is none."""
    counter = read_column(table, roles["step"][0])
    fitting = (each.name for each in ignored_columns(table, roles) if counter and counts_steps(counter, each))
    return next(fitting, ...)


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
        if are_half_converted(cells):
            table.findings.warnings.append(
                f"Column {cells.name!r} mixes dates with text, as at {table.place(row)}, and no date is past the 12th "
                "of its month: a spreadsheet seems to have swapped days and months where it could. The rows were put "
                "in the likelier order. Import the column as text, and write all dates as 2024-01-31."
            )
            return orders[0]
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
            f"it is unknown which came first. Remove repeated rows, or name a counter with {mapping(step=...)}."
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


def _check_steps(table: Table, name: str, steps: np.ndarray, lengths: np.ndarray, options: Options) -> None:
    firsts = lengths.cumsum() - lengths
    wrong = np.append(False, steps[1:] - 1 != steps[:-1])
    wrong[firsts] = (steps[firsts] != steps.min()) & (options.fragments is None)
    if not wrong.any():
        return
    at = int(wrong.argmax())
    if at in firsts:
        problem = (
            f"this episode starts at step {steps[at]:g}, but others at {steps.min():g}: its first rows are missing. "
            f"Pass {advice(fragments='drop')} to leave out such episodes"
        )
    elif steps[at] == steps[at - 1]:
        problem = f"step {steps[at]:g} is repeated: this episode has it at {table.place(at - 1)} too"
    else:
        problem = f"step {steps[at]:g} follows step {steps[at - 1]:g}: there is a gap in this episode"
    remedy = f"If the column only puts the rows in order, pass {mapping(step=None, time=name)}."
    raise table.error(at, name, f"{problem}. {remedy}")


def _check_times_follow_steps(table: Table, roles: Roles, lengths: np.ndarray) -> None:
    (step,), (time,) = roles["step"], roles["time"]
    backward = [(times[1:] < times[:-1]) & within_episodes(lengths) for times in read_times(Cells(table, time))]
    if all(each.any() for each in backward):
        table.findings.warnings.append(
            f"Column {time!r} runs backward after {table.place(int(backward[0].argmax()))}, where {step!r} counts "
            f"forward. The steps were followed. Pass {mapping(step=None)} to follow the times, or {mapping(time=None)}."
        )
