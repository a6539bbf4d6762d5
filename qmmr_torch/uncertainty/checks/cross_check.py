"""Doubly robust importance sampling as a second opinion, where the logs have probabilities."""

import math
from collections.abc import Iterator

from qmmr_torch.scores.noise import Noise
from qmmr_torch.uncertainty.checks.case import Case

LEAST_FREEDOM = 10  # importance weights with heavier tails say little, and hide that they do
MOST_ERRORS = 3.5  # standard errors of the difference


def second_opinion(case: Case) -> tuple[float, float] | None:
    """The doubly robust estimate and the standard error of its difference from ours, if it says anything."""
    if case.critique.cross_check is None:
        return None
    run, robust = case.run, case.own(case.critique.cross_check)
    noise = Noise.over(run, robust - case.own(case.critique.terms))
    value = float(run.group.total(robust.sum())) / run.count
    informative = noise.freedom >= LEAST_FREEDOM and math.isfinite(noise.standard_error)
    return (value, noise.standard_error) if informative else None


def check(case: Case) -> Iterator[str]:
    if (opinion := second_opinion(case)) is None:
        return
    (other, error), (low, high) = opinion, case.interval
    if abs(other - case.estimate) > MOST_ERRORS * error + case.rounding and not low <= other <= high:
        yield (
            f"The logged probabilities give a different answer over all steps: {other:.4g} by doubly robust "
            "importance sampling. Check them, and whether the logging policy saw something that the observations "
            "leave out; or use a richer discriminator."
        )
