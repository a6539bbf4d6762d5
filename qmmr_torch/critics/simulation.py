"""The target's value in the learned model, with the value network as a control variate."""

import copy

import torch
from torch import Tensor

from qmmr_torch.critics.value import ValueNetwork
from qmmr_torch.policies.target import ActionMix, Target


def bellman_gaps(
    value: ValueNetwork, target: Target, vectors: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Roll out from B `vectors`, and sum γ^h (Q(s, π) − V(s)) on the way. Its mean is what V is off by at the start.

    Returns the sums by level [depth] and by rollout [B], and the number of rollouts that reach each level.
    """
    model, target, count = value.model, copy.copy(target), len(vectors)
    target.samples = 2
    first_key = int(torch.randint(2**40, 2**41, (), generator=generator, device="cpu"))
    owners = torch.arange(count, device="cpu")
    values = value.values(vectors, torch.zeros_like(owners, device=vectors.device))
    by_level, alive, by_rollout = values.new_zeros(value.depth), values.new_zeros(value.depth), values.new_zeros(count)
    for step in range(value.depth):
        if not len(owners):
            break
        mix = target.mix(model.states.observations(vectors), step, None, first_key + owners)
        uniform = model.uniform(len(owners), generator, extra=3)
        actions, shares = _branches(mix, uniform[:, -3])
        forecast = model.forecast(vectors.repeat(2, 1), actions.flatten(0, 1), step)
        successors, futures, mean = value.outlook(forecast, uniform[:, :-3].repeat(2, 1), step + 1)
        action_values = forecast.reward + value.discount * (1 - forecast.ending) * mean
        gaps = ((action_values.view(2, -1) * shares).sum(0) - values) * value.discount**step
        by_level[step], alive[step] = gaps.sum(), torch.ones_like(gaps).sum()
        by_rollout[owners] += gaps
        taken = torch.arange(len(owners), device=vectors.device) + len(owners) * (uniform[:, -2] >= shares[0])
        survivors = (uniform[:, -1] >= forecast.ending[taken]).nonzero()[:, 0]
        vectors, values, owners = successors[taken[survivors]], futures[taken[survivors]], owners[survivors.cpu()]
    return by_level, by_rollout, alive


def _branches(mix: ActionMix, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """[2, B, ...] actions and [2, B] shares: the likeliest action, and one of the others. With two it is exact."""
    share, likeliest = mix.probabilities.max(1, keepdim=True)
    cumulative = mix.probabilities.scatter(1, likeliest, 0.0).cumsum(1)
    other = (cumulative < uniform[:, None] * cumulative[:, -1:]).sum(1, keepdim=True)
    choices, rows = torch.cat([likeliest, other], 1).T, torch.arange(len(share), device=share.device)
    actions = mix.actions[0][choices] if mix.exact else mix.actions[rows, choices]
    return actions.double(), torch.cat([share, 1 - share], 1).T
