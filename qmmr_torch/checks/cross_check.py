"""Doubly robust importance sampling as a second opinion, where the logs have probabilities."""

import math
from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.policies.protocol import NoDensity
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.importance import log_ratios

LEAST_FREEDOM = 10  # importance weights with heavier tails say little, and hide that they do
MOST_ERRORS = 3.5  # standard errors of the difference


def second_opinion(case: Case) -> tuple[float, float] | None:
    """The doubly robust estimate and the standard error of its difference from ours, if it says anything."""
    run, critique = case.run, case.critique
    if run.episodes.behavior_log_prob is None or case.settings["stationary"]:
        return None
    robust, ratios = critique.starts.clone(), run.start_weights()[:, 0]
    for level in run:
        try:
            ratios[level.episodes] *= log_ratios(level)[:, 0].exp()
        except NoDensity:
            return None
        robust += run.discount**level.step * ratios * critique.residuals[level.step]
    noise = Noise.over(run, robust - critique.terms[:, 0])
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
