"""Levels whose weights have a small effective sample size."""

from collections.abc import Iterator

from torch import Tensor

from qmmr_torch.checks import unsupported
from qmmr_torch.checks.case import Case
from qmmr_torch.checks.few_episodes import too_few
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import more_episodes, shorter_horizon, where

LEAST_EFFECTIVE = 20.0  # a level with a smaller effective sample size is thin
LEAST_WITH_MODEL = 5.0  # the weights then only correct a model, which learns from the other levels too
THIN_SHARE = 0.25  # of the target's steps that may lie in thin levels
_MARGIN = 4


def too_thin(case: Case) -> bool:
    """A model's correction also uses the steps of other levels, if the target stays among them."""
    return not case.stays_familiar and bool(case.occupancy[_thin_levels(case)].sum() > THIN_SHARE)


def check(case: Case) -> Iterator[str]:
    if too_thin(case) and not too_few(case) and not unsupported.too_many(case):
        thin = _thin_levels(case)
        # The weights grow sharper as the logs grow, so the effective size lags behind them.
        factor = _MARGIN * _least(case) / case.trace.effective_sample_size().cpu()[thin].median()
        yield (
            f"The logs are thin where the target goes: at {name_steps(thin)} the weights rest on fewer than "
            f"{_least(case):.0f} effective episodes.{where(case)} Log {more_episodes(case, float(factor))}, or choose "
            f"a target closer to the logs.{shorter_horizon(thin)}{case.pooling_advice}"
        )


def _least(case: Case) -> float:
    return LEAST_EFFECTIVE if case.opinions is None else LEAST_WITH_MODEL


def _thin_levels(case: Case) -> Tensor:
    return (case.trace.effective_sample_size().cpu() < _least(case)) & (case.occupancy > 0)
