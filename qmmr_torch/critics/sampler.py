"""Draws from a learned model with all of its noise, the reward's included: what a return's distribution needs."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch.critics.counts import Counts
from qmmr_torch.critics.dynamics import Dynamics
from qmmr_torch.critics.protocol import Critic
from qmmr_torch.critics.transitions import Steps, Transitions, flatten, unflatten
from qmmr_torch.data.spaces import Observations
from qmmr_torch.policies.target import Target
from qmmr_torch.tuned import learned as tuned


@dataclass(frozen=True)
class Imagined:
    """N episodes of the target, with S steps in the levels that the critic covers.

    Attributes:
        returns: [N], the discounted sums of the drawn rewards.
        owners, levels: [S], each step's episode and level.
        values, outcomes: [S], V(s) and r + γV(s′).
    """

    returns: Tensor
    owners: Tensor
    levels: Tensor
    values: Tensor
    outcomes: Tensor


@dataclass(frozen=True, eq=False)
class Sampler:
    """One target in the `model` that was learned from `data`, a sample of the `steps`. States are flat."""

    model: Dynamics | Counts
    critic: Critic
    target: Target
    steps: Steps
    data: Transitions
    like: Observations

    @cached_property
    def reward_values(self) -> Tensor | None:
        """The rewards in ascending order, if they take only a few values. No other is then drawn."""
        values = self.data.rewards.unique()
        return values if len(values) <= tuned.DISCRETE_VALUES else None

    def episodes(self, count: int, horizon: int, generator: torch.Generator) -> Imagined:
        """Raises `InputError` if the target fails in an imagined state."""
        data, discount = self.data, self.steps.run.discount
        states = data.states[data.draw(data.steps == 0, count, generator)]
        owners, returns, records = torch.arange(count, device=states.device), states.new_zeros(count), []
        values = self.critic.values(states, torch.zeros_like(owners))
        for step in range(horizon):
            levels = torch.full_like(owners, step)
            actions = self.target.sample(unflatten(states, self.like), step, generator).double()
            rewards, ended, states = self._draw(states, actions, levels, generator)
            returns[owners] += discount**step * rewards
            futures = self._futures(states, ended, levels)
            if step < self.steps.depth:
                records.append((owners, levels, values, rewards + discount * futures))
            survivors = (~ended).nonzero()[:, 0]
            states, owners, values = states[survivors], owners[survivors], futures[survivors]
            if not len(owners):
                break
        return Imagined(returns, *map(torch.cat, zip(*records, strict=True)))

    def outcomes(self, rows: Transitions, generator: torch.Generator) -> Tensor:
        """[N], r + γV(s′) for one draw from each logged pair."""
        rewards, ended, successors = self._draw(rows.states, rows.actions, rows.steps, generator)
        return rewards + self.steps.run.discount * self._futures(successors, ended, rows.levels)

    def _futures(self, successors: Tensor, ended: Tensor, levels: Tensor) -> Tensor:
        return self.critic.values(successors, (levels + 1).clamp(max=self.steps.depth)) * ~ended

    def _draw(
        self, states: Tensor, actions: Tensor, steps: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each pair's reward, whether its episode ends, and its next state."""
        model, values = self.model, self.reward_values
        if isinstance(model, Counts):
            rows = self._logged_like(model, states, actions, generator)
            return self.data.rewards[rows], self.data.terminated[rows], self.data.successors[rows]
        means, noise, ended, vectors = model.draw(model.states.vectors(states), actions, steps, generator)
        if values is None:
            rewards = means + noise
        elif len(values) == 2:  # the mean says all
            rewards = values[(means > values[0] + values.diff() * _uniform(means, generator)).long()]
        else:
            rewards = values[torch.bucketize(means + noise, (values[1:] + values[:-1]) / 2)]
        return rewards, ended, flatten(model.states.observations(vectors))

    def _logged_like(self, model: Counts, states: Tensor, actions: Tensor, generator: torch.Generator) -> Tensor:
        """A logged step from each pair, or else from its state, or else any."""
        (order, edges), choices = self._by_pair, model.shape[1]
        firsts = model.look_up(states)[0] * choices
        pairs = firsts + model.space.index(actions)
        low, high = edges[pairs], edges[pairs + 1]
        for wider in ((edges[firsts], edges[firsts + choices]), (edges[0], edges[-1])):
            low, high = (each.where(high > low, other) for each, other in zip((low, high), wider, strict=True))
        places = torch.searchsorted(self._cumulative, low.lerp(high, _uniform(low, generator).clamp(1e-6, 1 - 1e-6)))
        return order[places.clamp(max=len(order) - 1)]

    @cached_property
    def _by_pair(self) -> tuple[Tensor, Tensor]:
        """The steps with a known outcome in the order of their pairs, and the total weight before each pair."""
        assert isinstance(self.model, Counts)
        data, rows = self.data, (self.data.continues | self.data.terminated).nonzero()[:, 0]
        pairs, order = self.model.pairs[rows].sort(stable=True)
        firsts = torch.searchsorted(pairs, torch.arange(self.model.counts.numel() + 1, device=pairs.device))
        return rows[order], torch.cat([data.weights.new_zeros(1), data.weights[rows[order]].cumsum(0)])[firsts]

    @cached_property
    def _cumulative(self) -> Tensor:
        return self.data.weights[self._by_pair[0]].cumsum(0)


def _uniform(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(len(like), generator=generator, dtype=torch.float64, device="cpu").to(like.device)
