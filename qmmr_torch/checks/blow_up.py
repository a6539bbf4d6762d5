"""Weights whose mean is no probability, or an estimate that is no possible return."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps

MOST_MASS = 1.25  # a level's mean weight


def check(case: Case) -> Iterator[str]:
    mass, (least, most) = case.trace.mass.cpu(), case.run.value_range
    impossible = (mass > MOST_MASS) | (mass < 1 - MOST_MASS)
    slack = 2 * case.noise.standard_error + float(case.critique.bias_deviation) + 1e-6 * (most - least)
    if impossible.any():
        yield (
            f"The weights blow up at {name_steps(impossible)}: their mean is a probability, yet reaches "
            f"{float(mass[mass.abs().argmax()]):.3g}. Use a richer discriminator, a larger "
            "penalty or a smaller budget, or log episodes closer to the target."
        )
    elif not least - slack <= case.estimate <= most + slack:
        yield (
            f"The estimate lies outside the returns that the rewards allow, {least:.4g} to {most:.4g}: over all steps, "
            "the weights extrapolate far beyond the logs. Log episodes closer to the target."
        )
