"""Rows that are out of step, episodes that start late, and one-step rows whose order in time matters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qmmr_torch.data.alignment import WEAK, reset_warnings, shift_warnings
from qmmr_torch.data.dependence import FEW_ROWS, Values, correlation, dominates, encoded, evidence, residuals, sample
from qmmr_torch.data.readers.ignored import Ignored, read_column
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.data.readers.realigning import late_starts
from qmmr_torch.data.readers.suspects.context import Context
from qmmr_torch.errors import advice

PERIODS = 12  # into which the time is cut, to see a drift
BENT = 16  # columns of the observation that enter as broken lines
KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
MOST_TRIED = 3  # columns, as the time or as the id of a run
EXAMPLE_WINDOW = 24


def rows_out_of_step(context: Context) -> Iterator[str]:
    """The rows in which a vector environment resets, or actions and rewards that belong to the row before."""
    if context.whole or not context.within.any():
        return
    options, labelled = context.options, any(each.labels for each in context.of("action"))
    found = reset_warnings(context.values, context.table.place) if options.autoreset is None else []
    yield from found or (shift_warnings(context.values, labelled) if options.observed is None else [])


def episodes_that_start_late(context: Context) -> Iterator[str]:
    """A counter of steps shows that some episodes lack their first ones."""
    if context.options.fragments is not None or not context.grouped:
        return
    found = late_starts(context.table, context.roles, context.options, context.lengths, context.columns)
    if found is not None:
        name, late = found
        yield (
            f"By {name!r}, {late.sum():,} of {len(late):,} episodes lack their first steps, as at "
            f"{context.table.place(int(context.values.firsts[late.argmax()]))}, and were read as if they started "
            f"there. Pass {advice(fragments='drop')} to leave them out, or {advice(fragments='keep')} if they did "
            "start there."
        )


def one_long_run(context: Context) -> Iterator[str]:
    """Each row was read as an episode, but its action changes the next row, of the table or of its own unit."""
    if context.grouped or not context.is_open("episode") or context.table.rows <= FEW_ROWS:
        return
    named = [read_column(context.table, name) for name in context.roles.get("cluster", ())]
    units = [each for each in [*named, *context.columns] if each and each.kind in ("flag", "whole", "text")]
    units = [each for each in units if each.counts.min() > FEW_ROWS and not each.hints_at("period", "no step")]
    for unit in [None, *units[:MOST_TRIED]]:
        before, after, _, columns = _neighbors(context, unit)
        forward, backward = _carried_on(context.values, before, after)
        if forward or backward:
            settings = {"columns": columns} if columns else {}
            whose = "" if unit is None else f" for each {unit.name!r}"
            order = f" They seem to have the newest first: name their times with {mapping(time=...)}." * (not forward)
            yield (
                "Each row was read as an episode of one step, but an action changes the next row, so the rows seem to "
                f"be one long run{whose}, and what an action brings later is not counted."
                f"{order} Cut the run into windows that are longer than an action's effect, as with "
                f"{advice(**settings, window=EXAMPLE_WINDOW)}; for an endless run, then evaluate with "
                f"{advice(stationary=True, discount=0.99)}. If it has episodes, name their ids with "
                f"{mapping(episode=...)}. If rows are independent, pass {mapping(episode=None)}."
            )
            return


def like_neighbors(context: Context) -> Iterator[str]:
    """Actions and rewards both resemble those just before them in time, as where a test switches now and then."""
    if context.grouped or not context.is_open("episode", "cluster", "covariate") or context.table.rows <= FEW_ROWS:
        return
    values, (before, after, clock, columns) = context.values, _neighbors(context)
    if clock is None:
        return
    sides = [(values.rewards[rows], values.choices(rows), values.states(rows)) for rows in (before, after)]
    if all(correlation(*(residuals(*side[first:]) for side in sides)) > 2 * WEAK for first in (0, 1)):
        settings = {"columns": columns} if columns else {}
        yield (
            f"Rows that follow one another in {clock!r} have like actions and like rewards, so they are not "
            f"independent, and the interval is too narrow. Pass {advice(**settings, window=1)} to allow for that, or "
            f"{mapping(episode=None)} if rows are independent."
        )


def drift(context: Context) -> Iterator[str]:
    """Both the first action and the return change with the time at which an episode starts."""
    values, options = context.values, context.options
    if len(values.lengths) < 10 * PERIODS or ("covariate" in options.columns and "covariate" not in context.roles):
        return
    clocks = [each for each in _clocks(context) if each.name not in context.roles.get("covariate", ())]
    if not clocks:
        return
    episodes = sample(len(values.lengths))
    firsts, returns = values.firsts[episodes], np.add.reduceat(values.rewards, values.firsts)[episodes]
    covariates = [encoded(each.values[firsts], [len(each.labels or ())]) for each in context.of("covariate")]
    known, actions = np.column_stack([values.states(firsts), *covariates]), values.choices(firsts)
    for clock in clocks[:MOST_TRIED]:
        if _drift_together(_times(clock)[firsts], known, actions, returns):
            names = [*context.roles["covariate"], clock.name] if covariates else clock.name
            yield (
                f"The actions and the rewards both drift with {clock.name!r}, which is not in the observation, so what "
                f"time did is taken for what the actions did. If it was known before each action, pass "
                f"{mapping(covariate=names)} to allow for it; the policy does not see it. Otherwise pass "
                f"{mapping(covariate=None)}."
            )
            return


def _carried_on(values: Values, before: np.ndarray, after: np.ndarray) -> tuple[bool, bool]:
    """Whether an action changes the row after it, and whether it changes the row before it."""
    lean, least = values.lean(before, after), WEAK * len(before) ** 0.5
    later, earlier = (
        evidence(values.rewards[own], values.choices(other), values.states(own), values.choices(own))
        for own, other in ((after, before), (before, after))
    )
    forward = (dominates(*lean) and lean.forward > least) or (dominates(later, earlier) and later > least)
    return forward, dominates(lean.backward, lean.forward) and lean.backward > least


class _Neighbors(NamedTuple):
    """Pairs of rows that follow one another, the column that says so if any does, and the roles that would say it."""

    before: np.ndarray
    after: np.ndarray
    clock: str | None
    columns: dict[str, str]


def _neighbors(context: Context, unit: Ignored | None = None) -> _Neighbors:
    count, rows = context.table.rows, sample(context.table.rows - 1)
    owners = np.zeros(count, bool) if unit is None else unit.values
    order, clock = np.argsort(owners, kind="stable"), None
    for each in _clocks(context)[:MOST_TRIED]:
        by_time = np.lexsort((times := _times(each), owners))
        if np.diff(times[by_time]).all():
            order, clock = by_time, each.name
            break
    columns = {} if unit is None else {"environment": unit.name}
    columns |= {} if clock is None or "time" in context.roles else {"time": clock}
    return _Neighbors(order[rows], order[rows + 1], clock, columns)


def _clocks(context: Context) -> list[Ignored]:
    """The columns that may tell the time: dates, and numbers of days or weeks that many rows share."""

    def counts_periods(column: Ignored) -> bool:
        if column.kind != "whole" or not 4 <= len(column.counts) <= len(column.values) / 2:
            return False
        even = column.hints_at("period") and 10 * np.median(column.counts) > 3 * column.counts.max()
        return even or bool((np.diff(column.values) >= 0).all() and not context.grouped)

    named = (read_column(context.table, name) for name in context.roles.get("time", ()))
    others = [each for each in context.columns if each.kind == "time" or counts_periods(each)]
    return [
        *(each for each in named if each and each.kind != "flag"),
        *sorted(others, key=lambda each: each.kind != "time"),
    ]


def _times(clock: Ignored) -> np.ndarray:
    return min(clock.readings, key=np.ptp)  # with days and months swapped, dates jump through the year


def _drift_together(times: np.ndarray, known: np.ndarray, actions: np.ndarray, returns: np.ndarray) -> bool:
    ranks = np.searchsorted(np.sort(times), times)
    if np.square(residuals(ranks, known)).mean() < 0.1:  # the observation tells the time
        return False
    # An observation that drifts, and acts through a curve, must not pass for time itself.
    first = known[:, :BENT]
    known = np.column_stack([known, *(np.maximum(first, knot) for knot in np.quantile(first, KNOTS, axis=0))])
    periods = ranks[:, None] * PERIODS // len(ranks) == np.arange(PERIODS)

    def drifts(columns: np.ndarray, *given: np.ndarray) -> tuple[np.ndarray, float]:
        """The part of the columns that the periods explain, and the largest share that it has, if that is no chance."""
        left = residuals(columns, *given)
        part = left - residuals(columns, *given, periods)
        share = float((np.square(part).sum(0) / (np.square(left).sum(0) + 1e-300)).max())
        return part, share * (share * len(ranks) > 4 * PERIODS)

    course, share = drifts(actions, known)
    if share > 0.5:  # the actions all but tell the time, so any drift of the rewards is mixed up with them
        return drifts(returns, known, actions)[1] > 0
    # The bias, in standard errors, is about the evidence times the root of the share.
    return share > 0 and evidence(returns, course, known, actions) > max(4, 0.5 / share**0.5)
