"""A policy run in a model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.models.protocol import Actor, Forecast, Model, uniform
from qmmr_torch.models.transitions import Pairs
from qmmr_torch.networks.folds import PARTS


@dataclass(frozen=True)
class Starts:
    """Where R rollouts begin. All but `states` and `actions` lie on the CPU.

    Attributes:
        levels, ends: [R], the level of a rollout's first step, and the one that it stops before.
        forced: [R], whether the first action is the one in `actions`, and not the policy's.
    """

    states: Tensor
    actions: Tensor
    levels: Tensor
    ends: Tensor
    forced: Tensor

    @staticmethod
    def at_the_start(logged: Pairs, depth: int) -> "Starts":
        zeros = torch.zeros_like(logged.parts)
        return Starts(logged.states, logged.actions, zeros, zeros + depth, zeros.bool())


@dataclass(frozen=True)
class Rollouts:
    """N imagined steps, level after level.

    Attributes:
        sizes: how many steps each level has.
        owners: [N] on the CPU, each step's rollout.
        following: [N] on the CPU, the row of that rollout's next step, or N if it has none.
        ended: [N], whether the episode ended there.
        rewards: [N], the mean reward given that, and with a single draw its noise too.
        forecast: of every step. A rollout goes on from one of the successors.
    """

    sizes: list[int]
    owners: Tensor
    following: Tensor
    pairs: Pairs
    ended: Tensor
    rewards: Tensor
    forecast: Forecast


def roll_out(model: Model, actor: Actor, starts: Starts, generator: torch.Generator, draws: int = 1) -> Rollouts:
    """If the policy fails in an imagined state, so does this, with an `InputError`."""
    device, depth = starts.states.device, int(starts.ends.max())
    joining = starts.levels.argsort(stable=True).split(starts.levels.bincount(minlength=depth).tolist())
    states, owners, rows, count = starts.states[:0], joining[0][:0], joining[0][:0], 0
    levels, links = [], []
    for level, joined in enumerate(joining[:depth]):
        links.append((rows, count + torch.arange(len(rows), device="cpu")))
        if len(joined):
            states, owners = torch.cat([states, starts.states[joined]]), torch.cat([owners, joined])
        actions = actor.sample(states, level, generator).double()
        if len(forced := starts.forced[joined].nonzero()[:, 0]):
            actions[forced + (len(owners) - len(joined))] = starts.actions[joined[forced]]
        pairs = Pairs(states, actions, torch.full((len(owners),), level, device=device), owners % PARTS)
        forecast = model.step(pairs, generator, draws)
        successors = actor.remembering(pairs, level, forecast.successors)
        numbers = uniform(generator, device, 2, len(owners))
        ended = numbers[0] < forecast.ending
        noisy = forecast.rewards if forecast.noise is None else forecast.rewards + forecast.noise
        rewards = torch.where(ended, noisy[:, 1], noisy[:, 0])
        levels.append(
            (
                owners,
                states,
                actions,
                pairs.steps,
                ended,
                rewards,
                forecast.rewards,
                forecast.ending,
                successors.transpose(0, 1),
            )
        )
        survivors = (~ended.cpu() & (starts.ends[owners] > level + 1)).nonzero()[:, 0]
        states = successors[(numbers[1][survivors] * draws).long(), survivors.to(device)]
        owners, rows, count = owners[survivors], count + survivors, count + len(pairs)
        if not len(owners) and level >= int(starts.levels.max()):
            break
    owners, states, actions, steps, ended, rewards, means, ending, successors = map(
        torch.cat, zip(*levels, strict=True)
    )
    before, after = map(torch.cat, zip(*links, strict=True))
    following = torch.full((count,), count, device="cpu").index_copy_(0, before, after)
    pairs, forecast = Pairs(states, actions, steps, owners % PARTS), Forecast(means, ending, successors.transpose(0, 1))
    return Rollouts([len(level[0]) for level in levels], owners, following, pairs, ended, rewards, forecast)
