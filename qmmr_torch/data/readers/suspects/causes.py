"""Columns of the observation that seem to come after the action: an outcome, or a later visit's measurement."""

import itertools
from collections.abc import Iterator

import numpy as np

from qmmr_torch.data.dependence import CLEAR, MOST_ENTRIES, dominates, encoded, evidence, sample
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.data.readers.suspects.context import Context
from qmmr_torch.data.readers.variables import Variable
from qmmr_torch.data.readers.wide import are_interleaved, visit_of
from qmmr_torch.errors import advice

UNCLEAR = 4.0  # standard errors, which chance may reach among the many columns of an observation


def later_visits(context: Context) -> Iterator[str]:
    """A row holds several visits, and a later one's measurement depends on an earlier one's action."""
    actions, observations = (_by_visit(context.of(role)) for role in ("action", "observation"))
    shared = sorted(actions.keys() & observations.keys())
    if context.grouped or context.options.wide is not None or len(actions) < 2 or not shared:
        return
    if context.of("action")[0].column.kind == "one-hot rows":
        return
    rows, numbers = sample(context.table.rows), sorted(actions)
    in_order = are_interleaved(context.table.names, context.roles)
    for first, second in itertools.pairwise(numbers):
        if second not in observations:
            continue
        early, late = (_columns(observations.get(each, []), rows) for each in (first, second))
        before, after = (_columns(actions[each], rows) for each in (first, second))
        forward = evidence(late, before, early)
        # The entries of one vector are numbered too, but then the first action is no more special than the second.
        one_way = not context.options.leaves_open("action") and dominates(forward, evidence(early, after, late, before))
        if one_way or (in_order and forward > UNCLEAR):
            yield (
                f"{observations[second][0].name!r} seems to come after {actions[first][0].name!r}, as in a table with "
                "columns for each visit, but was read as known before all the actions. Pass "
                f"{advice(wide=True)} to read each visit as a step, or {advice(wide=False)} if a row is one decision."
            )
            return


def outcomes_in_the_observation(context: Context) -> Iterator[str]:
    """The action looks drawn at random, but for columns that also foretell the reward.

    A confounder would look the same. So such a column must also lie to the right of the action while others lie to
    its left, or be one without which there is never a reward, as a visit is for a purchase.
    """
    variables, options = context.of("observation"), context.options
    if options.observed is not None or not 2 <= len(variables) <= MOST_ENTRIES or len(context.of("action")) > 1:
        return
    rows, position = sample(context.table.rows), context.table.names.index
    actions, rewards = context.values.choices(rows), context.rewards[rows]
    action = min(map(position, context.roles["action"]))
    leftmost = min(position(each.name) for each in variables)
    funnel = not options.leaves_open("observation") and not context.within.any()  # obs_ready is meant as a state
    late = [
        each
        for each in variables
        if leftmost < action < position(each.name) or (funnel and _gates(each, rows, rewards))
    ]
    early = [each for each in variables if all(each is not other for other in late)]
    if not late or not early or evidence(actions, known := _columns(early, rows)) > UNCLEAR:
        return
    caused = [
        each.name
        for each in late
        if evidence(column := _columns([each], rows), actions, known) > UNCLEAR
        and evidence(rewards, column, known, actions) > CLEAR
    ]
    if caused:
        kept = [each.name for each in variables if each.name not in caused]
        yield (
            f"The observation's {', '.join(map(repr, caused))} may be caused by the action: the action depends on no "
            "earlier column, yet goes with this, which foretells the reward. Taking an outcome as known hides the "
            f"action's effect. Leave it out with {mapping(observation=kept)}, or pass {advice(observed='before')} if "
            "it was known before the action."
        )


def _by_visit(variables: list[Variable]) -> dict[int, list[Variable]]:
    found: dict[int, list[Variable]] = {}
    for each in variables:
        if (number := visit_of(each.name)[1]) is not None:
            found.setdefault(number, []).append(each)
    return found


def _columns(variables: list[Variable], rows: np.ndarray) -> np.ndarray:
    parts = [encoded(each.values[rows], [len(each.labels or ())]) for each in variables[:MOST_ENTRIES]]
    return np.column_stack([np.zeros(len(rows)), *parts])


def _gates(variable: Variable, rows: np.ndarray, rewards: np.ndarray) -> bool:
    """Whether a column is often 0, and then there is never a reward."""
    if variable.values.ndim > 1:
        return False
    off = variable.values[rows] == 0
    return bool(not rewards[off].any() and off.sum() * (rewards != 0).mean() > 10)
