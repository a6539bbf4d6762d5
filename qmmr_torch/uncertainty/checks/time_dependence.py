"""Pooled steps whose residuals the step explains, as the pooled critic finds them."""

from collections.abc import Iterator

from qmmr_torch.uncertainty.checks.case import Case
from qmmr_torch.uncertainty.checks.places import name_steps


def check(case: Case) -> Iterator[str]:
    if case.critique.drift is not None:
        yield (
            f"The rewards or the dynamics seem to depend on time, most of all at {name_steps(case.critique.drift)}, so "
            "the steps cannot be pooled. Use stationary=False, or add the step to the observations."
        )
