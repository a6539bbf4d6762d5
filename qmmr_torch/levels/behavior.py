"""What the logging policy earned."""

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Levels


def logged_returns(run: Levels) -> tuple[Tensor, Tensor]:
    """Each episode's return times its sample weight [episodes], and the mean reward at each step [horizon].

    Episodes that go on stand in for those that were truncated, as in a Kaplan-Meier estimate. NaN if none goes on.
    """
    if "logged returns" not in run.shared:
        run.shared["logged returns"] = sum_returns(run)
    return run.shared["logged returns"]


def sum_returns(run: Levels) -> tuple[Tensor, Tensor]:
    """The same, not kept: for levels with other rewards than the logged ones."""
    episodes, weights = run.episodes, run.start_weights()[:, 0].cpu()
    returns, rewards = torch.zeros_like(weights), weights.new_zeros(run.horizon)
    ends = episodes.lengths.clamp(max=run.horizon)
    truncations = run.total(weights.new_zeros(run.horizon + 1).index_add(0, ends, weights * ~episodes.terminated))
    inflation = 1.0
    for step, truncated in enumerate(truncations[: min(len(run) + 1, run.horizon)].tolist()):
        owners, rows = episodes.at_level(step)
        going = float(run.total(weights[owners].sum()))
        if truncated and not going:
            rewards[step:] = torch.nan
            return returns + torch.nan, run.total(rewards) / run.count
        inflation *= 1 + truncated / (going or 1)
        earned = episodes.rewards[rows].to(run.wide) * weights[owners] * inflation
        returns[owners] += run.discount**step * earned
        rewards[step] = earned.sum()
    return returns, run.total(rewards) / run.count
