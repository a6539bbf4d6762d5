"""Levels whose weights have a small effective sample size."""

from collections.abc import Iterator

from torch import Tensor

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.few_episodes import too_few
from qmmr_torch.checks.places import name_steps

LEAST_EFFECTIVE = 20.0  # a level with a smaller effective sample size is thin
LEAST_WITH_MODEL = 5.0  # the weights then only correct a model, which learns from the other levels too
THIN_SHARE = 0.25  # of the target's steps that may lie in thin levels


def too_thin(case: Case) -> bool:
    return bool(case.occupancy[_thin_levels(case)].sum() > THIN_SHARE)


def check(case: Case) -> Iterator[str]:
    if too_thin(case) and not too_few(case):
        yield (
            f"The logs are thin where the target goes: at {name_steps(_thin_levels(case))} the weights rest on fewer "
            f"than {_least(case):.0f} effective episodes. Log more episodes, or ones closer to the target, or "
            f"shorten the horizon.{case.pooling_advice}"
        )


def _least(case: Case) -> float:
    return LEAST_EFFECTIVE if case.opinions is None else LEAST_WITH_MODEL


def _thin_levels(case: Case) -> Tensor:
    return (case.trace.effective_sample_size().cpu() < _least(case)) & (case.occupancy > 0)
