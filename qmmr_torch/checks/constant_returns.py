"""Logs in which every episode earned the same."""

import math
from collections.abc import Iterator

from qmmr_torch.checks.case import Case
from qmmr_torch.checks.few_episodes import too_few
from qmmr_torch.levels.behavior import logged_returns
from qmmr_torch.scores.noise import Noise

SAME_POLICY_NORM = 1.1  # weights no larger than this say that the target acts as the logs do


def check(case: Case) -> Iterator[str]:
    run = case.run
    if too_few(case) or case.settings["stationary"] or not case.trace.second_moment.cpu().max() > SAME_POLICY_NORM:
        return
    returns = logged_returns(run)[0]
    mean = float(run.group.total(returns.sum())) / run.count
    if not math.isnan(mean) and not Noise.over(run, returns).standard_error > 1e-12 * abs(mean):
        yield (
            "Every logged episode earned the same, at all steps together, so the logs cannot show what the target's "
            "different actions change. Log episodes in which the outcome varies."
        )
