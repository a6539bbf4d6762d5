"""Gaps that the weights left: those that the critic values far above the noise, or that are simply large."""

import math
from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps

MOST_BIAS = 3.0  # in standard deviations of the estimate
MOST_UNMATCHED = 0.05  # of the target's moments


def check(case: Case) -> Iterator[str]:
    bias, unmatched = float(case.critique.bias), case.critique.unmatched.cpu()
    noise = math.hypot(case.noise.standard_error, float(case.critique.bias_deviation))
    worst = name_steps(unmatched >= 0.5 * unmatched.max())
    biased = abs(bias) > MOST_BIAS * noise + case.rounding
    overshoot = case.critique.overshoot[:, 0].cpu() * math.copysign(1, bias)
    if biased and overshoot.sum() > abs(bias) / 2:
        yield (
            f"The target goes where the logs are too sparse to follow a sudden change in value, most of all at "
            f"{name_steps(overshoot >= 0.5 * overshoot.max())}. The estimate looks about {abs(bias):.3g} too "
            f"{'high' if bias > 0 else 'low'}, and the interval allows for that. Log episodes closer to the "
            f"target.{case.pooling_advice}"
        )
    elif biased:
        yield (
            f"The solver has not converged, most of all at {worst}: the gaps that it left are worth about "
            f"{bias:+.3g}, beside noise of {noise:.3g}. Give it more steps or a smaller penalty, or use the "
            "default, solver=ProjectedGradient()."
        )
    elif (case.occupancy * unmatched).sum() > MOST_UNMATCHED:
        yield (
            f"The weights do not match the target, most of all at {worst}: the logs lack pairs like the target's "
            f"there, or the solver has not converged. Log more episodes, or lower the penalty, as in "
            f"solver=ProjectedGradient(penalty=1e-05).{case.pooling_advice}"
        )
