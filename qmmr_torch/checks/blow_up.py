"""Weights whose mean is no probability, or an estimate that is no possible return."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import shorter_horizon, where

MOST_MASS = 1.25  # a level's mean weight


def check(case: Case) -> Iterator[str]:
    mass, (least, most) = case.trace.mass.cpu(), case.run.value_range
    impossible = (mass > MOST_MASS) | (mass < 1 - MOST_MASS)
    slack = 2 * case.noise.standard_error + float(case.critique.bias_deviation) + 1e-6 * (most - least)
    if impossible.any():
        yield (
            f"The weights blow up at {name_steps(impossible)}: their mean is a probability, yet reaches "
            f"{float(mass[mass.abs().argmax()]):.3g}. Use a richer discriminator, a larger "
            f"penalty or a smaller budget, or choose a target closer to the logs.{shorter_horizon(impossible)}"
        )
    elif not least - slack <= case.estimate <= most + slack:
        yield (
            f"The estimate lies outside the returns that the rewards allow, {least:.4g} to {most:.4g}: over all steps, "
            f"the weights extrapolate far beyond the logs.{where(case)} Choose a target closer to the logs."
        )
