"""Weights that the solver's budget held back."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps


def check(case: Case) -> Iterator[str]:
    pressed = (case.trace.pressed.cpu() > 0) & (case.occupancy > 0)
    if pressed.any():
        yield (
            f"The weights press against the budget at {name_steps(pressed)}, which pulls the estimate toward the "
            f"logging policy's value. Log episodes closer to the target, or raise the budget, as in "
            f"solver=ProjectedGradient(budget=40).{case.pooling_advice}"
        )
