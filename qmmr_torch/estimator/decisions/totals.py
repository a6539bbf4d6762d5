"""The running total of the rewards by step, for both policies and for the gain, each with a band."""

from collections.abc import Callable

import torch

from qmmr_torch.estimator.decisions.standing import Pair, Standing
from qmmr_torch.results.decisions import Band, RunningTotal
from qmmr_torch.scores.interval import UNLIMITED, Interval
from qmmr_torch.scores.joint import Joint
from qmmr_torch.scores.scores import Scores

MOST_POINTS = 12


def running_total(standing: Standing) -> RunningTotal | None:
    """Unless the request says, it is made where episodes drop out: the logged rewards by step then mislead.

    Pooled levels give one weight to a logged step for all the steps that it stands for, and so have none.
    """
    sweep, run, logs = standing.sweep, standing.sweep.run, standing.sweep.run.episodes
    wanted = sweep.request.running_total
    if run.pooled or len(run) < 2 or not (standing.practice.sweep if wanted is None else wanted):
        return None
    counts = sorted({round(len(run) * point / MOST_POINTS) for point in range(1, MOST_POINTS)} - {0, len(run)})
    steps = torch.arange(logs.steps, device="cpu") - logs.offsets.repeat_interleave(logs.lengths)
    rewards = logs.rewards[:, None] * (steps[:, None] < torch.tensor(counts, device="cpu"))
    (least, most), (low, high) = run.reward_range, standing.returns.limits
    limits = (0.0, high) if least >= 0 else (low, 0.0) if most <= 0 else UNLIMITED
    earlier = zip(sweep.score(rewards), standing.practice.score(rewards), strict=True)
    pairs = [*(standing.of_rewards(value, base, limits) for value, base in earlier), standing.returns]

    def band(scores: list[Scores], interval: Callable[[Pair, float], Interval]) -> Band:
        confidence = Joint.of(run, scores).confidence(sweep.request.confidence)
        return Band([each.estimate for each in scores], [interval(pair, confidence) for pair in pairs])

    return RunningTotal(
        [*counts, run.horizon],
        band([pair.value for pair in pairs], Pair.value_interval),
        band([pair.base for pair in pairs], Pair.base_interval),
        band([pair.gain for pair in pairs], Pair.gain_interval),
    )
