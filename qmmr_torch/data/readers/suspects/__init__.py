"""Signs that a table was misread. A warning stands until the user gives one of the settings that it names."""

import itertools

from qmmr_torch.data.readers.suspects import causes, grouping, ordering, strays, timing
from qmmr_torch.data.readers.suspects.context import Context

__all__ = ["Context", "suspect_warnings"]

# Which rows make an episode, and in what order.
STRUCTURE = (
    grouping.rows_that_belong_together,
    grouping.ids_that_disagree,
    grouping.ids_that_recur,
    grouping.flags_that_disagree,
    ordering.rows_out_of_order,
    ordering.parts_out_of_order,
    ordering.breaks_in_ignored_columns,
)
# What a row means. These take the structure for granted, and one fault can set off several, so the first counts.
MEANING = (
    strays.placeholder_actions,
    timing.rows_out_of_step,
    causes.later_visits,
    causes.outcomes_in_the_observation,
    timing.one_long_run,
    timing.drift,
    timing.like_neighbors,
)
OTHERS = (timing.episodes_that_start_late, strays.unused_weights, strays.swept_in_by_prefix, strays.normalized_actions)


def suspect_warnings(context: Context, breaks: list[str]) -> list[str]:
    """What the checks find, with the `breaks` that the next observations show."""
    found = [*(warning for check in STRUCTURE for warning in check(context)), *breaks]
    found = found or list(itertools.islice((warning for check in MEANING for warning in check(context)), 1))
    return found + [warning for check in OTHERS for warning in check(context)]
