"""Out-of-support actions, as `uncertainty.support` finds them."""

from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.places import name_steps

MOST_UNSUPPORTED = 0.02  # such actions, expected in one episode


def check(case: Case) -> Iterator[str]:
    lacking = case.unsupported
    if lacking.sum() > MOST_UNSUPPORTED:
        yield (
            f"The target takes actions that the logs never took in such states, about {float(lacking.sum()):.2g} times "
            f"an episode, at {name_steps(lacking > 0.1 * lacking.max())}. What those earn is a guess. "
            "Log episodes that try them, or keep the target to the logged actions."
        )
