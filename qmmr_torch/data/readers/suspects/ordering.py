"""Signs that the rows of an episode are not in the order in which they happened."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from qmmr_torch.data.chaining import chain_warnings, follows_on
from qmmr_torch.data.readers.cells import Cells
from qmmr_torch.data.readers.ignored import Ignored
from qmmr_torch.data.readers.names import mapping, words
from qmmr_torch.data.readers.suspects.context import Context
from qmmr_torch.errors import InputError

FEW_PAIRS = 10  # so few may look like a shuffled counter by chance


def rows_out_of_order(context: Context) -> Iterator[str]:
    """An ignored time or counter runs backward within episodes, and no other one runs forward throughout."""
    if not context.within.any() or not context.is_open("time"):
        return
    clocks = [(column, _backward(column, context)) for column in context.columns if _is_clock(column, context)]
    if "step" in context.roles:
        # The steps give the order. Only a time that mostly runs against them casts doubt on it.
        clocks = [pair for pair in clocks if pair[0].kind == "time" and pair[1].sum() > 0.9 * context.within.sum()]
    for column, backward in clocks:
        moves = (column.values[1:] != column.values[:-1])[context.within].mean()
        if not backward.any() and moves > 0.5 and (column.kind == "time" or column.hints_at("time")):
            return
    for column, backward in sorted(clocks, key=lambda pair: pair[0].kind != "time"):
        if backward.any():
            roles = {"time": column.name} | ({"step": None} if "step" in context.roles else {})
            ids = "" if "episode" in context.roles else ", and the episodes' ids if a column has them"
            yield (
                f"The ignored column {column.name!r} runs backward within an episode, after "
                f"{context.table.place(int(backward.argmax()))} and in {backward.sum():,} of {context.within.sum():,} "
                f"steps, so the rows seem out of order. To sort by it, pass {mapping(**roles)}{ids}. If they are in "
                f"order, pass {mapping(time=None)}."
            )
            return


def parts_out_of_order(context: Context) -> Iterator[str]:
    """An episode goes on from one file to another, and neither the files' names nor a column gives their order."""
    starts = context.table.unordered_parts
    if starts is None or not context.is_open("step", "time"):
        return
    parts = np.searchsorted(starts, context.table.source_rows(np.arange(context.table.rows)), side="right")
    if (crossing := (parts[1:] != parts[:-1]) & context.within).any():
        row = int(crossing.argmax())
        yield (
            f"An episode goes on from {context.table.place(row)} to {context.table.place(row + 1)}, but the names of "
            f"the files do not say which comes first. Name a column that orders the rows with {mapping(time=...)}, or "
            f"pass {mapping(time=None)} if the files are in order."
        )


def breaks_in_ignored_columns(context: Context) -> Iterator[str]:
    """The user named the observation, and a column such as next_speed shows a break that no flag marks."""
    if not context.within.any() or not context.is_open("next_observation"):
        return
    ignored = {words(name): name for name in context.ignored}
    for variable in (each for each in context.variables if each.column.role == "observation" and not each.labels):
        own = words(variable.name)
        for name in (ignored[twin] for twin in (f"next_{own}", f"{own}_next") if twin in ignored):
            with suppress(InputError):
                following = Cells(context.table, name, gaps=True).numbers()
                if following.shape == variable.values.shape and context.options.missing != "previous":
                    chained = follows_on(variable.values, following)
                    for warning in chain_warnings(chained, context.lengths, context.table.place):
                        yield warning.replace("next_observations", f"The ignored column {name!r}", 1)
                        return


def _backward(column: Ignored, context: Context) -> np.ndarray:
    return min(((values[1:] < values[:-1]) & context.within for values in column.readings), key=np.sum)


def _is_clock(column: Ignored, context: Context) -> bool:
    if column.kind == "text" or column.hints_at("no step"):
        return False
    if column.kind == "time" or (column.kind != "flag" and column.hints_at("time")):
        return True
    if not context.options.leaves_open("step"):
        return False
    values, within = column.values, context.within
    if column.hints_at("step") and (values[1:] != values[:-1])[within].mean() > 0.9:  # not a disease's stage
        return True
    if column.kind == "flag" or within.sum() < FEW_PAIRS:
        return False
    firsts = context.lengths.cumsum() - context.lengths

    def distances() -> np.ndarray:
        return np.diff(values[np.lexsort((values, np.repeat(firsts, context.lengths)))])[within]

    # Days of the month run backward too, but only now and then.
    if column.hints_at("period") and (values[1:] < values[:-1])[within].mean() > 0.35 and distances().all():
        return True
    # By its values alone: each episode has consecutive whole numbers, once each.
    spans = np.maximum.reduceat(values, firsts) - np.minimum.reduceat(values, firsts)
    return bool(column.kind == "whole" and (spans + 1 == context.lengths).all() and (distances() == 1).all())
