"""Pooled steps whose residuals the step explains."""

from collections.abc import Iterator

from torch import Tensor

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps
from qmmr_torch.errors import advice

MOST_SHARE = 0.15  # of the residuals' variance


def check(case: Case) -> Iterator[str]:
    if not case.settings["stationary"]:
        return
    drift = case.opinions.drift if case.opinions and case.opinions.drift is not None else _leaning(case)
    if drift is not None:
        yield (
            f"The rewards or the dynamics seem to depend on time, most of all at {name_steps(drift)}, so the steps "
            f"cannot be pooled. Use {advice(stationary=False)}, or add the step to the observations."
        )


def _leaning(case: Case) -> Tensor | None:
    """The logged steps at which the residuals lean one way, if the step explains much of them."""
    residuals, total = case.critique.residuals.double(), case.run.total
    counts, sums, squares = (total(each.sum(1)) for each in (residuals != 0, residuals, residuals.square()))
    variance = squares.sum() / counts.sum()
    # A chi-squared of one degree a step, less what chance gives.
    excess = ((sums.square() / counts / variance).nan_to_num(0.0) - 1) * (counts > 0)
    evident = excess.sum() > (MOST_SHARE * counts.sum()).maximum(10 * (counts > 0).sum().sqrt())
    return (
        (excess > 0.25 * excess.max()).cpu()
        if evident and variance.sqrt() > 1e-3 * max(map(abs, case.run.reward_range))
        else None
    )
