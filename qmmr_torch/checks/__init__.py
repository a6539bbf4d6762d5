"""The verdict: whether the logs support an answer, and if not, why not and what to try.

A check is a function from a `Case` to its warnings, in a file of its own with its evidence, threshold and message.
To add one, write that file and list it in `CHECKS`. In a distributed run every process calls every check, so a check
must decide from sums over the processes, and make the same calls to the group in each.
"""

from collections.abc import Callable, Iterable

from qmmr_torch.checks import (
    blow_up,
    budget,
    constant_returns,
    cross_check,
    disagreement,
    dominant_episodes,
    few_episodes,
    fitted_target,
    hidden_state,
    imbalance,
    matching,
    outside,
    overflow,
    pooled_class,
    reading,
    target_memory,
    thin_logs,
    time_dependence,
    unsupported,
)
from qmmr_torch.checks.case import Case

CHECKS: tuple[Callable[[Case], Iterable[str]], ...] = (
    reading.check,
    unsupported.check,
    outside.check,
    few_episodes.check,
    thin_logs.check,
    dominant_episodes.check,
    constant_returns.check,
    budget.check,
    blow_up.check,
    matching.check,
    disagreement.check,
    pooled_class.check,
    time_dependence.check,
    cross_check.check,
    target_memory.check,
    hidden_state.check,
    imbalance.check,
    fitted_target.check,
)
# Those that judge one set of weights, and so can also judge a subgroup's.
OF_WEIGHTS = (unsupported.check, thin_logs.check, dominant_episodes.check, budget.check, blow_up.check, matching.check)


def of_weights(case: Case) -> list[str]:
    """For weights from other starts, on logs that have passed all the checks."""
    return list(overflow.check(case)) or [warning for check in OF_WEIGHTS for warning in check(case)]


def warnings(case: Case) -> list[str]:
    """A sentence or two for each reason not to rely on the result. Without an estimate there is nothing to check."""
    found = list(overflow.check(case)) or [warning for check in CHECKS for warning in check(case)]
    # Several causes share one remedy, which is said once.
    for place in [place for place, warning in enumerate(found) if warning.endswith(case.pooling_advice)][1:]:
        found[place] = found[place].removesuffix(case.pooling_advice)
    return found
