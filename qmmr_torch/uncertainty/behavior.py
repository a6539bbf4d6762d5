"""What the logging policy earned."""

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Levels


def logged_returns(run: Levels) -> tuple[Tensor, Tensor]:
    """Each episode's return [episodes], and the mean reward at each step [horizon]; NaN if the logs stop too early.

    Episodes that go on stand in for those that were cut, as in a Kaplan-Meier estimate.
    """
    episodes = run.episodes
    returns, rewards = (torch.zeros(size, dtype=run.wide, device="cpu") for size in (len(episodes), run.horizon))
    cuts = run.group.total(
        episodes.lengths[~episodes.terminated].clamp(max=run.horizon).bincount(minlength=run.horizon + 1)
    )
    inflation = 1.0
    for step, cut in enumerate(cuts[: min(len(run) + 1, run.horizon)].tolist()):
        owners, rows = episodes.at_level(step)
        going = run.group.count(len(rows))
        if cut and not going:
            rewards[step:] = torch.nan
            return returns + torch.nan, run.group.total(rewards) / run.count
        inflation *= 1 + cut / max(going, 1)
        earned = episodes.rewards[rows].to(run.wide) * inflation
        returns[owners] += run.discount**step * earned
        rewards[step] = earned.sum()
    return returns, run.group.total(rewards) / run.count
