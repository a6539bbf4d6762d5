"""Rows that are no steps: padding, a last row that only holds the final observation, and rows after an ending."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmmr_torch.data.alignment import FEW_EPISODES
from qmmr_torch.data.arrays import chunks
from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.names import mapping, plain
from qmmr_torch.data.readers.options import Options, Roles
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError, advice


@dataclass(frozen=True)
class Steps:
    """A table's rows in order, with the episodes' lengths and each row's end flags.

    `following` has the row after each of them, if every episode had a row for its final observation.
    """

    table: Table
    lengths: np.ndarray
    flags: dict[str, np.ndarray]
    following: Table | None = None

    def keep(self, rows: np.ndarray) -> "Steps":
        """Only the rows of a mask, and the episodes that have any."""
        lengths = np.add.reduceat(rows.astype(np.int64), self.lengths.cumsum() - self.lengths)
        if not lengths.any():
            raise InputError("There are no episodes: every row holds only a final observation, or is padding.")
        flags = {role: on[rows] for role, on in self.flags.items()}
        return Steps(self.table.take(rows), lengths[lengths > 0], flags, self.following and self.following.take(rows))


def without_final_rows(steps: Steps, name: str) -> Steps:
    """Drop the rows that a column flags as holding only a final observation. Their flags pass to the last step."""
    final = (cells := Cells(steps.table, name)).flags()
    lasts = steps.lengths.cumsum() - 1
    if final.sum() != final[lasts].sum():
        inside = final & ~np.isin(np.arange(len(final)), lasts)
        raise cells.error(inside, "this row is flagged as an episode's final one, but the episode goes on.")
    steps.table.findings.notes.append(f"{final.sum():,} rows flagged by {name} hold only a final observation.")
    return ending_before(steps, final)


def ending_before(steps: Steps, final: np.ndarray) -> Steps:
    """Take the rows of a mask, each the last of its episode, for final observations."""
    lasts = steps.lengths.cumsum() - 1
    closing = lasts[final[lasts] & (steps.lengths > 1)]
    flags = {role: flag.copy() for role, flag in steps.flags.items()}
    for flag in flags.values():
        flag[closing - 1] |= flag[closing]
    kept = Steps(steps.table, steps.lengths, flags).keep(~final)
    following = steps.table.take(np.flatnonzero(~final) + 1) if final[lasts].all() else None
    return Steps(kept.table, kept.lengths, kept.flags, following)


def up_to_first_terminal(steps: Steps) -> Steps:
    """Drop what was logged between an episode's first terminal step and its reset."""
    if "terminated" not in steps.flags:
        raise InputError(
            f"{advice(ends='first_terminal')} needs a column of terminal flags: {mapping(terminated=...)}."
        )
    before = steps.flags["terminated"].cumsum() - steps.flags["terminated"]
    alive = before == np.repeat(before[steps.lengths.cumsum() - steps.lengths], steps.lengths)
    steps.table.findings.notes.append(f"{(~alive).sum():,} rows after an episode's first terminal step were dropped.")
    return steps.keep(alive)


def rlds_final_column(steps: Steps, roles: Roles, options: Options) -> str | None:
    """RLDS's is_last, if its rows are fillers as that format says. Some writers put a real step there."""
    table, name = steps.table, roles.get("done", [""])[0]
    if plain(name) != "is_last" or not options.leaves_open("final_row"):
        return None
    last = steps.flags["done"] & np.repeat(steps.lengths > 1, steps.lengths)
    if not last.any():
        return None
    rewards = Cells(table, roles["reward"][0], gaps=True).scalars()
    actions = np.column_stack([_comparable(Cells(table, column, gaps=True)) for column in roles["action"]])
    unpaid = not np.nan_to_num(rewards[last]).any()
    only_pay = not unpaid and not np.nan_to_num(rewards[~last]).any()
    filled = _are_fillers(rewards, last) and _are_fillers(actions, last) and not only_pay
    is_rlds = "is_first" in map(plain, table.names)
    if is_rlds and (unpaid or filled):
        return name
    if is_rlds or (filled and last.sum() >= FEW_EPISODES and not _are_fillers(actions, np.roll(last, -1))):
        table.findings.warnings.append(
            f"The rows flagged by {name!r} were read as steps, but in RLDS such a row holds only the final "
            f"observation, and its action and reward mean nothing. If that is so here, pass {mapping(final_row=name)}; "
            f"if they are steps, {mapping(final_row=None)}."
        )
    return None


def repeated_terminal_warnings(steps: Steps, chained: np.ndarray | None) -> list[str]:
    """D4RL's antmaze flags every row near the goal as terminal, and resets only at time-outs.

    After a true reset, a first step would be terminal equally often whichever way the episode before it ended.
    """
    terminal = steps.flags["terminated"]
    cut = steps.flags.get("truncated", np.zeros_like(terminal))
    after_terminal, after_cut = (terminal & ~cut)[:-1], cut[:-1]
    again = terminal[1:][after_terminal]
    if again.sum() < FEW_EPISODES or again.mean() < 0.3:
        return []
    if after_cut.any():
        reset_rate = terminal[np.append(True, after_cut)].mean()
        suspect = reset_rate < again.mean() / 5 and (1 - again.mean()) ** (after_cut.sum() + 1) < 0.05
    else:
        suspect = chained is not None and chained[after_terminal].all() and terminal[1:][~terminal[:-1]].mean() < 0.06
    if not suspect:
        return []
    row = int((after_terminal & terminal[1:]).argmax())
    return [
        f"{again.sum():,} terminal steps directly follow another, as after {steps.table.place(row)}, and each was read "
        "as an episode of one step. The environment seems to go on until a time-out, as in D4RL's antmaze. Pass "
        f"{advice(ends='first_terminal')} to end each episode at its first terminal step, {mapping(terminated=None)} "
        f"to keep all its steps, or {advice(ends='terminated')} if every flag is a reset."
    ]


def unused_buffer_warnings(table: Table, arrays: list[Any], multi_step: bool) -> list[str]:
    """Rows of nothing but zeros at the end of the source, where the rest has no such run."""
    final = table.rows - 1 if table.index is None else int(table.index.argmax())
    parts = [leaf for tree in arrays for leaf in leaves(tree)]
    if any(part[final].any() for part in parts):
        return []
    zero = np.ones(table.rows, bool)
    for part in parts:
        for first, block in chunks(part):
            zero[first : first + len(block)] &= ~block.any(1)
    order = np.arange(table.rows) if table.index is None else table.index.argsort()
    runs = np.diff(np.flatnonzero(~zero[order]), prepend=-1, append=table.rows) - 1
    real_valued = parts[0].dtype.kind == "f" and (parts[0][~zero][:100] % 1 != 0).any()
    # A table of codes that is sorted downward ends in zeros too.
    if len(runs) == 1 or not (multi_step or real_valued) or runs[-1] <= 3 * runs[:-1].max() + (1 if real_valued else 4):
        return []
    return [
        f"The last {runs[-1]:,} rows, from {table.place(order[-runs[-1]])}, hold only zeros, like the unused part of a "
        f"replay buffer. Keep only the rows before them or, if they are steps, pass {mapping(valid=None)}."
    ]


def unused_buffer_hint(table: Table, roles: Roles) -> str:
    """A sentence for an error about the episodes, if zeros at the end of the source may have caused it."""
    tail = table.take(np.arange(table.rows)[-FEW_EPISODES:])
    with suppress(ValueError, LookupError):
        names = [name for role in ("observation", "action", "reward") for name in roles.get(role, ())]
        if table.rows > FEW_EPISODES and not any(Cells(tail, name).numbers().any() for name in names):
            return " The last rows hold only zeros: if they are the unused part of a buffer, remove them first."
    return ""


def _comparable(cells: Cells) -> np.ndarray:
    try:
        values = cells.numbers()
    except InputError:
        values = cells.labels[1]
    return values.reshape(len(values), -1)


def _are_fillers(values: np.ndarray, rows: np.ndarray) -> bool:
    """Whether these rows all hold the same, or each what the row before it holds."""
    own, before = np.nan_to_num(values[rows]), values[np.roll(rows, -1)]
    return bool((own == own[0]).all() or (own == before).all())
