"""Ignored columns that say which rows belong together: ids, counters and end flags."""

from collections.abc import Iterator

import numpy as np

from qmmr_torch.data.readers.ignored import Ignored, counts_steps
from qmmr_torch.data.readers.names import mapping, words
from qmmr_torch.data.readers.suspects.context import Context

REPEATS = 0.1  # a smaller share of repeated ids changes little
MANY_GROUPS = 20  # with fewer, a column without a telling name is taken for a category that the rows are sorted by
END_ROLES = ("terminated", "truncated", "done")


def rows_that_belong_together(context: Context) -> Iterator[str]:
    """Each row was read as an episode, but an ignored column looks like an episode's id or like its steps."""
    if context.grouped or not context.is_open("episode"):
        return
    start, confirm = "Each row was read as an episode of one step, but", mapping(episode=None)
    ids = [each for each in context.columns if each.kind in ("whole", "text") and _repeats(each.counts)]
    ids = [each for each in ids if not each.hints_at("step", "period", "time", "no step")]
    for column in sorted(
        ids, key=lambda each: (not each.hints_at("episode"), not each.hints_at("cluster"), -len(each.counts))
    ):
        counter = next((each for each in context.columns if counts_steps(each, column)), None)
        if counter is None and not (context.is_open("cluster") and _looks_like_id(column, context)):
            continue
        times = (each for each in context.columns if each.kind == "time" or each.hints_at("step", "time"))
        order = {"step": counter.name} if counter else {"time": time.name} if (time := next(times, None)) else {}
        yield (
            f"{start} the {context.table.rows:,} rows share {len(column.counts):,} values of the ignored column "
            f"{column.name!r}. If those are the episodes, pass {mapping(episode=column.name, **order)}. If each row "
            f"is a decision of its own, pass {mapping(cluster=column.name)}, or {confirm} if rows are independent."
        )
        return
    for column in context.columns if context.options.leaves_open("step") else ():
        if column.kind in ("whole", "flag") and _starts_again(column):
            name = context.roles.get("cluster", [...])[0]
            remedy = mapping(episode=name, step=column.name)
            yield (
                f"{start} the ignored column {column.name!r} counts up and starts again, like the steps of episodes. "
                f"Pass {remedy}, or confirm one-step episodes with {confirm}."
            )
            return


def ids_that_disagree(context: Context) -> Iterator[str]:
    """An id changes within episodes that only flags marked, or several episodes share one person's id."""
    if not context.grouped:
        return
    firsts = context.lengths.cumsum() - context.lengths
    for column in context.columns:
        if column.kind not in ("whole", "text", "flag") or not _repeats(column.counts):
            continue
        changes = column.values[1:] != column.values[:-1]
        inside = changes & context.within
        in_runs = len(column.counts) == changes.sum() + 1 >= MANY_GROUPS and not column.hints_at("period", "no step")
        # An id that only adds boundaries to the flagged ones marks the time-outs that the flags leave out.
        is_id = column.hints_at("episode", "cluster") or (in_runs and changes[~context.within].all())
        if is_id and inside.any() and context.is_open("episode"):
            yield (
                f"The ignored column {column.name!r} looks like an episode's id, but changes within an episode, after "
                f"{context.table.place(int(inside.argmax()))}. Pass {mapping(episode=column.name)}, or "
                f"{mapping(episode=None)} if it is not."
            )
            return
        if column.hints_at("worker") and inside.any() and context.is_open("episode"):
            yield (
                f"The ignored column {column.name!r} changes within an episode, after "
                f"{context.table.place(int(inside.argmax()))}, as if the rows of several environments were mixed. Pass "
                f"{mapping(environment=column.name)}, or {mapping(episode=None)} if the rows are in order."
            )
            return
        ruled_out = not context.is_open("cluster") or context.options.columns.get("episode", "") is None
        if column.hints_at("cluster") and not inside.any() and not ruled_out:
            counts = np.unique(column.values[firsts], return_counts=True)[1]
            if _repeats(counts):
                yield (
                    f"The {len(firsts):,} episodes share {len(counts):,} values of the ignored column {column.name!r}, "
                    f"so they may not be independent, and the interval too narrow. Pass {mapping(cluster=column.name)}"
                    f", or {mapping(cluster=None)} if they are independent."
                )
                return


def ids_that_recur(context: Context) -> Iterator[str]:
    """Several workers or runs each counted their episodes from the start, and their rows were joined."""
    index = context.table.index
    if "episode" not in context.roles or not context.options.leaves_open("episode") or index is None:
        return
    if {"step", "time"} & set(context.roles) or not (apart := (np.diff(index) != 1) & context.within).any():
        return
    for column in (each for each in context.columns if each.hints_at("episode", "cluster", "worker")):
        changes = (column.values[1:] != column.values[:-1]) & context.within
        if changes.any() and not (changes & ~apart).any() and changes.sum() < context.within.sum():
            name = context.roles["episode"][0]
            yield (
                f"Rows that lie apart were joined into one episode by {name!r}, though the ignored column "
                f"{column.name!r} differs, as after {context.table.place(int(changes.argmax()))}. Pass "
                f"{mapping(environment=column.name)} to keep them apart, or confirm these with {mapping(episode=name)}."
            )
            return


def flags_that_disagree(context: Context) -> Iterator[str]:
    """An ignored flag marks ends or starts where no episode has them, or says that they ended another way."""
    for column in (each for each in context.columns if each.kind == "flag"):
        named = next((role for role in (*END_ROLES, "first", "goes on") if column.hints_at(role)), None)
        role = named or "done"
        ends = {"first": np.roll(column.values, -1), "goes on": ~column.values}.get(role, column.values)
        role = "done" if role == "goes on" else role
        if not context.is_open(role):
            continue
        if not context.grouped:
            undecided = context.is_open("episode") and context.options.leaves_open(*END_ROLES)
            if not (undecided and _acts_as_end(ends, context, named not in (None, "goes on"))):
                continue
            problem = "each row was read as an episode of one step"
        elif named in (None, "goes on") or (role == "done" and {"terminated", "truncated"} <= set(context.roles)):
            continue
        elif (inside := ends[:-1] & context.within).any():
            if not (
                ends[context.lengths.cumsum() - 1].mean() > 0.9 > 2 * ends.mean() or _acts_as_end(ends, context, True)
            ):
                continue
            problem = f"marks a boundary after {context.table.place(int(inside.argmax()))}, within an episode"
        elif role in ("terminated", "truncated") and "terminated" not in context.roles:
            flagged = ends[context.lengths.cumsum() - 1]
            if not (wrong := flagged & (context.terminated != (role == "terminated"))).any():
                continue
            problem = f"{wrong.sum():,} episodes that it calls {role} were not read as such"
        else:
            continue
        remedy = (
            "Add its opposite as a column 'done'" if named == "goes on" else f"Pass {mapping(**{role: column.name})}"
        )
        yield (
            f"The ignored column {column.name!r} looks like a flag for where episodes start or end, but {problem}. "
            f"{remedy}, or {mapping(**{role: None})} if it is not."
        )


def _repeats(counts: np.ndarray) -> bool:
    return len(counts) > 1 and len(counts) <= (1 - REPEATS) * counts.sum()


def _looks_like_id(column: Ignored, context: Context) -> bool:
    """By its name, by rows that lie together, or by observations that carry over from row to row of one value."""
    in_runs = (column.values[1:] != column.values[:-1]).sum() + 1 == len(column.counts)
    few = len(column.counts) < MANY_GROUPS // 4
    if column.hints_at("episode", "cluster") and (in_runs or not few or column.counts.max() < MANY_GROUPS):
        return True
    if few:
        return False
    many = len(column.counts) >= max(MANY_GROUPS, column.counts.mean() / 2)
    if in_runs and many:
        return True
    if not (in_runs or many):
        return False
    if many and np.ptp(column.counts) == 0 and any(each.kind == "time" for each in context.columns):
        return True  # a panel: everyone is seen equally often
    order = np.argsort(column.values, kind="stable")

    def carried(distance: int) -> float:
        same = column.values[order[distance:]] == column.values[order[:-distance]]
        return context.values.carry_over(order[:-distance][same], order[distance:][same])

    if (near := carried(1)) < 0.3:
        return False
    # Rows of one region or one age resemble each other too, but neighbors no more than any others.
    far = carried(int(np.clip(column.counts.mean() // 2, 3, 50)))
    return (many and (column.kind == "text" or words(column.name).endswith("id"))) or (
        far != 0 and 1.7 * (1 - near) < 1 - far
    )


def _starts_again(column: Ignored) -> bool:
    values = column.values.astype(np.int64)
    if column.hints_at("step"):
        # In shuffled rows, each step is still as common as the one before it, but for the episodes that ended.
        fading = (np.diff(column.counts) <= 0).all() and (
            len(column.counts) > 5 or column.counts[0] == column.counts[1]
        )
        if fading and _repeats(column.counts) and values.min() in (0, 1):
            return True
    elif column.hints_at("no step") or len(column.counts) < 3:
        return False
    for counted in (values, values[::-1]):
        restarts = counted[1:] == counted.min()
        if restarts.sum() >= 3 and len(column.counts) > 2 and (restarts | (np.diff(counted) == 1)).all():
            return True
    return False


def _acts_as_end(ends: np.ndarray, context: Context, named: bool) -> bool:
    """Whether it is set at even distances, or where the observations stop carrying over. A telling name needs less."""
    rows = np.flatnonzero(ends)
    if len(rows) < (2 if named else 5) or ends.mean() > (0.9 if named else 0.5):
        return False
    known = np.append(~context.within, False) & context.grouped
    starts = np.append(0, np.flatnonzero(ends | known) + 1)
    distances = (rows - starts[np.searchsorted(starts, rows, side="right") - 1] + 1)[~known[rows]]
    if len(distances) > 1 and distances[0] > 2 - named and (distances == distances[0]).all() and (named or ends[-1]):
        return True
    inner, outer = np.flatnonzero(~(ends | known)[:-1]), np.flatnonzero((ends & ~known)[:-1])
    carried = context.values.carry_over(inner, inner + 1)
    if named:
        return carried > 0.2 and context.values.carry_over(outer, outer + 1) < carried / 2
    return carried > 0.4 and len(outer) * carried**2 >= 50 and context.values.carry_over(outer, outer + 1) < carried / 3
