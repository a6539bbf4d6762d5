"""Weights that are no longer numbers."""

import math
from collections.abc import Iterator

from qmmr_torch.uncertainty.checks.case import Case
from qmmr_torch.uncertainty.checks.places import name_steps


def check(case: Case) -> Iterator[str]:
    if not math.isfinite(case.estimate):
        yield (
            f"The weights overflowed at {name_steps(~case.own(case.trace.second_moment).isfinite())}, so there is no "
            "estimate. Give the solver a budget or a larger penalty."
        )
