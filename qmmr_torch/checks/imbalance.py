"""A logging policy that follows a pattern which the weights' class lacks, though the rewards depend on it.

The weights then leave that pattern unmatched, and the critic cannot tell. The model of the logging policy can: its
ratios give the residuals a doubly robust correction, which is noise if either fit is right.
"""

from collections.abc import Iterator

from qmmr_torch.checks import unsupported
from qmmr_torch.checks.case import Case
from qmmr_torch.checks.evidence.logging_policy import learned_ratios
from qmmr_torch.checks.few_episodes import too_few
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import more_effort
from qmmr_torch.scores.interval import student_quantile
from qmmr_torch.scores.noise import Noise

CHANCE = 5e-4  # of a false alarm, on each side
LEAST_SHIFT = 0.75  # of the interval's half-width


def check(case: Case) -> Iterator[str]:
    run, residuals = case.run, case.critique.residuals
    if too_few(case) or run.target.uses_logged_action or unsupported.too_many(case):
        return
    if (learned := learned_ratios(run)) is None:
        return
    sample, ratios = learned
    weights, previous = sample.discounted_weights(case.trace.weights, case.settings["stationary"])
    terms = (previous * ratios - weights) * residuals[sample.steps, sample.owners] / sample.share
    curve, noise = sample.by_step(terms) / run.count, Noise.over(run, sample.by_episode(terms))
    shift, least = float(curve.sum()), LEAST_SHIFT * (case.interval[1] - case.interval[0]) / 2 + case.rounding
    if abs(shift) > max(least, student_quantile(1 - CHANCE, noise.freedom) * noise.standard_error):
        yield (
            "The logging policy follows a pattern in the observations that the weights do not match, most of all at "
            f"{name_steps(curve / shift >= 0.25 * (curve / shift).max())}. Allowing for it moves the estimate by about "
            f"{shift:+.2g}. Use {more_effort(case)}, keep only what matters in the observations, or add the columns by "
            "which the logging policy decides."
        )
