"""With a discount, late levels can no longer move the estimate. They match the mass alone, which costs little."""

import bisect

from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.discriminators.features import Dense, Rows
from qmmr_torch.discriminators.protocol import Functions, value_span
from qmmr_torch.levels.levels import Level, Levels


def tail_span(run: Levels, step: int) -> float:
    """The width of the range that the discounted rewards from `step` on can sum to."""
    low, high = run.values_from(step)
    return run.discount**step * (high - low)


def matched_levels(run: Levels) -> int | None:
    """How many levels must be matched for the rest to be small beside the logs' own noise; None for all."""
    if run.discount == 1:
        return None
    returns, weights = run.episodes.returns(run.horizon, run.discount).to(run.device), run.start_weights()[:, 0]
    deviations = weights * (returns - run.total(weights @ returns) / run.count) / run.count
    allowed = tuned.TAIL_SHARE * float(run.total(deviations @ deviations).sqrt())
    first = bisect.bisect_left(range(len(run)), True, lo=1, key=lambda step: tail_span(run, step) < allowed)
    return first if first < len(run) else None


def filled_levels(run: Levels) -> int:
    """How many levels have enough pairs for their weights to match more than the mass; at least 1."""
    return max(1, sum(size >= tuned.LEAST_PAIRS for size in run.sizes()))


def constants(level: Level) -> Functions:
    """The class of constant functions. Its one feature is zero."""

    def logged(rows: Rows) -> Tensor:
        return level.zeros(len(level.owners[rows]), 1)

    features = Dense(level, 1, level.wide, logged, logged)
    return Functions(features, radius=0.0, constant=value_span(level))
