"""Actions that the logs lack, as `evidence.support` finds them."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps
from qmmr_torch.checks.remedies import shorter_horizon, where

MOST_UNSUPPORTED = 0.02  # such actions, expected in one episode


def too_many(case: Case) -> bool:
    """No amount of the same logs helps then, so checks that would ask for more have nothing to add."""
    return bool(case.unsupported.sum() > MOST_UNSUPPORTED)


def check(case: Case) -> Iterator[str]:
    if too_many(case):
        lacking = case.unsupported
        yield (
            f"The target takes actions that the logs never took in such states, about {float(lacking.sum()):.2g} times "
            f"an episode, at {name_steps(lacking > 0.1 * lacking.max())}.{where(case)} What those earn is a guess, "
            "which more effort or more of the same episodes will not mend. Keep the target to the logged actions "
            f"there, or log episodes that try them.{shorter_horizon(lacking.cumsum(0) > MOST_UNSUPPORTED / 2)}"
        )
