"""Gaps that the weights left: those that the critic values far above the noise, or that are simply large."""

import math
from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import more_episodes, where
from qmmr_torch.errors import Call, advice
from qmmr_torch.solvers.exact import Exact

MOST_BIAS = 3.0  # in standard deviations of the estimate
MOST_UNMATCHED = 0.05  # of the target's moments
_OUTLASTING = 20  # times as many of the target's episodes as of the logged ones still run


def check(case: Case) -> Iterator[str]:
    bias, unmatched = float(case.critique.bias), case.critique.unmatched.cpu()
    noise = math.hypot(case.noise.standard_error, float(case.critique.bias_deviation))
    worst = name_steps(unmatched >= 0.5 * unmatched.max())
    biased = abs(bias) > MOST_BIAS * noise + case.rounding
    overshoot = case.critique.overshoot[:, 0].cpu() * math.copysign(1, bias)
    off = f"The estimate looks about {abs(bias):.3g} too {'high' if bias > 0 else 'low'}; the interval allows for that."
    if biased and case.critique.learned:
        yield (
            f"The weights cannot reach the value that the critics expect of the target: {_obstacle(case)}. {off}"
            f"{where(case)} More effort will not help. Choose a target closer to the logs, or log episodes "
            "closer to it."
        )
    elif biased and overshoot.sum() > abs(bias) / 2:
        yield (
            f"The target goes where the logs are too sparse to follow a sudden change in value, most of all at "
            f"{name_steps(overshoot >= 0.5 * overshoot.max())}. {off}{where(case)} Choose a target closer to the logs, "
            f"or log {more_episodes(case, 10)}.{case.pooling_advice}"
        )
    elif biased and isinstance(case.method.solver, Exact):
        yield (
            f"The weights leave gaps worth about {bias:+.3g}, beside noise of {noise:.3g}, most of all at {worst}. The "
            "features may lack a constant: add one. Otherwise lower the solver's penalty, or log more episodes."
        )
    elif biased:
        yield (
            f"The solver has not converged, most of all at {worst}: the gaps that it left are worth about "
            f"{bias:+.3g}, beside noise of {noise:.3g}. Give it more steps or a smaller penalty, or use the "
            f"default, {advice(solver=Call('ProjectedGradient'))}."
        )
    elif (share := float((case.occupancy * unmatched).sum())) > MOST_UNMATCHED:
        enough = more_episodes(case, 2 * share / MOST_UNMATCHED)
        yield (
            f"The weights do not match the target, most of all at {worst}: the logs lack pairs like the target's "
            f"there, or the solver has not converged.{where(case)} Log {enough}, or lower the penalty, "
            f"as in {advice(solver=Call('ProjectedGradient', penalty=1e-5))}."
            f"{case.pooling_advice}"
        )


def _obstacle(case: Case) -> str:
    """An estimate is a weighted sum of logged rewards, so the logs must hold steps that earn as the target's do."""
    run, lead = case.run, case.critics and case.critics.lead
    if lead and not case.settings["stationary"]:
        survival = lead.simulation.survival.cpu()
        sizes = survival.new_tensor([*run.sizes(), *[0] * len(survival)][: len(survival)])
        if (outlasted := (survival > _OUTLASTING * sizes / run.count) & (survival > 1 / _OUTLASTING)).any():
            step = int(outlasted.int().argmax())
            return (
                f"it outlasts the logged episodes, of which only {int(sizes[step]):,} reach step {step} "
                f"(try horizon={step})"
            )
    return "over all steps, too few logged ones earn as its own would"
