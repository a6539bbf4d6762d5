"""Weights that are no longer numbers."""

import math
from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps


def check(case: Case) -> Iterator[str]:
    if not math.isfinite(case.estimate):
        yield (
            f"The weights overflowed at {name_steps(~case.trace.second_moment.cpu().isfinite())}, so there is no "
            "estimate. Give the solver a budget or a larger penalty."
        )
