"""The target policy run in the learned model."""

from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from qmmr_torch.critics.dynamics import Dynamics
from qmmr_torch.policies.target import Target


@dataclass(frozen=True)
class Rollouts:
    """N imagined steps, level after level. Rollouts below `starts` began at a logged start, and the rest on the way.

    Attributes:
        sizes: how many steps each level has.
        following: [N], the row of the same rollout's next step, or N if it ended.
        owners, steps, rewards: [N].
        vectors, actions: [N, ...].
    """

    starts: int
    sizes: list[int]
    following: Tensor
    owners: Tensor
    steps: Tensor
    vectors: Tensor
    actions: Tensor
    rewards: Tensor


def imagine(model: Dynamics, target: Target, joining: list[Tensor], generator: torch.Generator) -> Rollouts:
    """`joining` has, for each level, the vectors from which rollouts begin there.

    If the policy fails in an imagined state, so does this, with an `InputError`.
    """
    vectors, device = joining[0][:0], joining[0].device
    owners = torch.zeros(0, dtype=torch.int64, device=device)
    levels, survivors = [], []
    for step, (joined, end) in enumerate(zip(joining, accumulate(map(len, joining)), strict=True)):
        vectors = torch.cat([vectors, joined])
        owners = torch.cat([owners, torch.arange(end - len(joined), end, device=device)])
        actions = target.sample(model.states.observations(vectors), step, generator).double()
        forecast, uniform = model.forecast(vectors, actions, step), model.uniform(len(owners), generator, extra=1)
        ends = uniform[:, -1] < forecast.ending
        rewards = torch.where(ends, forecast.rewards[:, 1], forecast.rewards[:, 0])
        levels.append((owners, torch.full_like(owners, step), vectors, actions, rewards))
        survivors.append((~ends).nonzero()[:, 0])
        vectors, owners = model.successors(forecast, uniform[:, :-1])[survivors[-1]], owners[survivors[-1]]
    sizes = [len(level[0]) for level in levels]
    offsets = list(accumulate(sizes, initial=0))
    following = torch.full((offsets[-1],), offsets[-1], dtype=torch.int64, device=device)
    for step, rows in enumerate(survivors[:-1]):
        following[offsets[step] + rows] = offsets[step + 1] + torch.arange(len(rows), device=device)
    return Rollouts(len(joining[0]), sizes, following, *map(torch.cat, zip(*levels, strict=True)))
