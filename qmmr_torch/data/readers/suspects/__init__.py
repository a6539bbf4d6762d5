"""Columns that contradict how a table was read. A warning stands until the user maps the role, or sets it to None."""

from qmmr_torch.data.readers.suspects import grouping, ordering, strays
from qmmr_torch.data.readers.suspects.context import Context

__all__ = ["Context", "suspect_warnings"]

CHECKS = (
    grouping.rows_that_belong_together,
    grouping.ids_that_disagree,
    grouping.ids_that_recur,
    grouping.flags_that_disagree,
    ordering.rows_out_of_order,
    ordering.parts_out_of_order,
    ordering.breaks_in_ignored_columns,
    strays.unused_weights,
    strays.swept_in_by_prefix,
    strays.placeholder_actions,
    strays.row_of_totals,
)


def suspect_warnings(context: Context) -> list[str]:
    """What every check finds."""
    return [warning for check in CHECKS for warning in check(context)]
