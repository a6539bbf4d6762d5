"""Weights that the solver's budget held back."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import shorter_horizon, where
from qmmr_torch.errors import Call, advice
from qmmr_torch.solvers.projected_gradient import ProjectedGradient

_RAISED = 4


def check(case: Case) -> Iterator[str]:
    pressed, solver = (case.trace.pressed.cpu() > 0) & (case.occupancy > 0), case.method.solver
    # Beside a model, a level that is held back hands its gap to the next, and `matching` judges what is left.
    if pressed.any() and not (case.opinions and getattr(solver, "budget", None) == ProjectedGradient.budget):
        larger = Call(type(solver).__name__, budget=round(_RAISED * float(case.trace.second_moment.max()) + 0.5))
        yield (
            f"The weights press against the budget at {name_steps(pressed)}, which pulls the estimate toward the "
            f"logging policy's value.{where(case)} Raise the budget, as in {advice(solver=larger)}, or choose a target "
            f"closer to the logs.{shorter_horizon(pressed)}{case.pooling_advice}"
        )
