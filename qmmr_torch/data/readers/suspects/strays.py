"""A weight that was left out, and columns or rows that were taken in but do not belong."""

import re
from collections.abc import Iterator

import numpy as np

from qmmr_torch.data.readers.actions import BOUNDS
from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.fillers import FEW_EPISODES
from qmmr_torch.data.readers.ignored import Ignored
from qmmr_torch.data.readers.names import is_rllib, mapping, words
from qmmr_torch.data.readers.suspects.context import Context
from qmmr_torch.data.readers.times import are_epochs, as_moments
from qmmr_torch.data.readers.variables import Variable, are_whole
from qmmr_torch.errors import advice

ID = re.compile(r"(\w+_)?u?u?id|idx|index|key|no|nr|num|number")
DATE = re.compile(r"(\w+_)?(time_?stamp|date_?time|date|ts|at)")
ABOUT_THE_ACTION = re.compile(
    r"(\w+_)?(time|name|label|text|description|cost|source|reason|by|score|count|q|q_values?|logits?(_\d+)?"
    r"|dist_inputs|propensity|latency|status|version)"
)


def unused_weights(context: Context) -> Iterator[str]:
    """An ignored column looks like the number of episodes that each logged one stands for."""
    for column in context.columns if context.is_open("weight") else ():
        if column.kind not in ("whole", "real") or not np.nanmin(column.values) >= 0 or not _is_weight(column, context):
            continue
        if (column.values[1:] != column.values[:-1])[context.within].any() and words(column.name) in ("weight", "w"):
            continue  # a body's weight, or the like
        remedy = f"Pass {mapping(weight=column.name)}"
        if column.hints_at("sampling rate"):
            remedy = f"Add its inverse as a column, and name that with {mapping(weight=...)}"
        yield (
            f"The ignored column {column.name!r} looks like a sampling weight, but every episode counts the same. "
            f"{remedy}, or {mapping(weight=None)} if it is not."
        )
        return


def swept_in_by_prefix(context: Context) -> Iterator[str]:
    """A default prefix, such as action_*, took in a column that only says something about the action."""
    for role in ("observation", "action"):
        variables = [each for each in context.variables if each.column.role == role]
        if len(variables) < 2 or not context.options.leaves_open(role) or variables[0].column.kind == "one-hot rows":
            continue
        swept = [each.name for each in variables if _is_swept(each, context)]
        # If every column is suspect, the first is most likely the one that was meant.
        kept = [each.name for each in variables if each.name not in swept] or [swept.pop(0)]
        if swept:
            everything = f"{re.split('(?<=[_. -])', swept[0].strip())[0]}*"
            yield (
                f"By its prefix, the {role} took in {', '.join(map(repr, swept))}, which may not be part of it. Name "
                f"its columns, as in {mapping(**{role: kept})}, or keep all with {mapping(**{role: everything})}."
            )


def placeholder_actions(context: Context) -> Iterator[str]:
    """Every episode ends with the action -1 and no reward, and no other row has that action."""
    lasts, actions = context.lengths.cumsum() - 1, context.values.actions
    if len(lasts) < FEW_EPISODES or not context.within.any() or not context.is_open("final_row"):
        return
    if (actions[lasts] == -1).all() and (actions < 0).sum() == actions[lasts].size and not context.rewards[lasts].any():
        yield (
            f"Every episode ends with the action -1 and no reward, as at {context.table.place(int(lasts[0]))}, like a "
            "row that holds only the final observation. If so, name a flag for those rows with "
            f"{mapping(final_row=...)}. If they are steps, pass {mapping(final_row=None)}."
        )


def normalized_actions(context: Context) -> Iterator[str]:
    """By default, RLlib logs real actions before it stretches them from [-1, 1] to their bounds."""
    space = context.values.action_space
    if space.counts or context.options.normalized is not None or not is_rllib(context.table.names):
        return
    # Its samples may lie outside [-1, 1], but mostly do not.
    if {*(space.low or [0]), *(space.high or [0])} != {-1, 1} and np.median(np.abs(context.values.actions)) <= 1:
        bounds = {} if space.low is not None else {"action_space": BOUNDS}
        yield (
            "These are RLlib's columns, and by default it logs actions on a scale from -1 to 1, not as the environment "
            f"got them. Pass {advice(normalized=True, **bounds)} to stretch them to the environment's bounds, or "
            f"{advice(normalized=False)} if the policy answers on the scale of the logs."
        )


def _is_weight(column: Ignored, context: Context) -> bool:
    if words(column.name) in ("weight", "w", "wt"):  # a body's weight has many values, and varies less
        return len(column.counts) <= 10 or np.nanstd(column.values) > 0.3 * np.nanmean(column.values)
    if column.hints_at("weight", "sampling rate"):
        return True
    if context.grouped or column.values.min() < 1:
        return False
    if column.hints_at("count"):
        # A table of counts has each combination of a few values once.
        rows = np.column_stack(
            [*(each.values.reshape(len(each.values), -1) for each in context.variables), context.rewards]
        )
        return column.kind == "whole" and are_whole(rows[:, :-1]) and len(np.unique(rows, axis=0)) == len(rows)
    # Logs that keep every row with a reward, and one in k of the others.
    paid = context.rewards != 0
    rest = column.values[~paid]
    return min(paid.sum(), len(rest)) >= 10 and bool((column.values[paid] == 1).all() and rest.min() == rest.max() > 2)


def _is_swept(variable: Variable, context: Context) -> bool:
    suffix, values = words(variable.name).partition("_")[2], variable.values
    if values.ndim > 1:
        return variable.column.role == "action" and bool(ABOUT_THE_ACTION.fullmatch(suffix))
    if (
        DATE.fullmatch(suffix)
        or words(variable.name) == "observation_time"
        or ("time" in suffix and are_epochs(values))
    ):
        return True
    if variable.column.role == "action" and ABOUT_THE_ACTION.fullmatch(suffix):
        return True
    if re.fullmatch(r"next(_\d+)?|\d+_next", suffix) or f"{words(variable.name)}".removesuffix("_next") in (
        words(each.name) for each in context.variables if each is not variable and suffix.endswith("_next")
    ):
        return True
    if ID.fullmatch(suffix):
        return len(np.unique(values)) >= 0.9 * min(len(values), max(50, len(context.lengths)))
    return variable.column.kind == "text" and _holds_dates(Cells(context.table, variable.name, gaps=True))


def _holds_dates(cells: Cells) -> bool:
    try:
        return as_moments(cells) is not None and len(cells.labels[0][0]) > len("12:30:00")
    except ValueError:
        return False
