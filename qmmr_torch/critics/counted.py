"""A critic for states that repeat: dynamic programming in the logged frequencies."""

import torch
from torch import Tensor

from qmmr_torch.critics.protocol import Outlook, Outside, Simulation, Values
from qmmr_torch.encoding.encoder import flatten
from qmmr_torch.levels.levels import Level
from qmmr_torch.models.counts import Counts, sums
from qmmr_torch.models.drift import pairs_drift
from qmmr_torch.models.protocol import Actor
from qmmr_torch.models.transitions import Pairs, Sample

_LEANING = 0.3  # the share of the guesses' errors that is taken to lean one way


class CountedCritic:
    """Exact in its model. It raises `InputError` if the actor fails in a logged state at another step than its own.

    `shares` [N] says how much each of the sample's steps counts, with its discount.
    """

    def __init__(self, model: Counts, sample: Sample, actor: Actor, depth: int, shares: Tensor) -> None:
        self.model, self.actor, self._depth, data, run = model, actor, depth, model.data, sample.run
        self._discount, generator = run.discount, run.generator("counts")
        policies = [
            actor.mix(model.distinct, level, generator).probabilities.double()
            for level in range(depth if actor.step_dependent else 1)
        ]
        policies = [each / each.sum(1, keepdim=True) for each in policies] * (depth // len(policies))
        self._values, self._action_values = run.zeros(depth + 1, model.shape[0]), run.zeros(depth, *model.shape)
        self._futures, spreads = torch.zeros_like(self._action_values), run.zeros(depth)
        for level in reversed(range(depth)):
            self._futures[level] = model.expected(self._values[level + 1])
            logged = model.rewards + run.discount * (1 - model.ending) * self._futures[level]
            self._action_values[level], spreads[level] = _completed(logged, model.counts > 0, policies[level])
            self._values[level] = (self._action_values[level] * policies[level]).sum(1)

        starts = sums(model.states, data.weights * (data.steps == 0), model.shape[0])
        states, (visited, guesses), (survival, unseen) = (
            starts / starts.sum(),
            run.zeros(2, *model.shape),
            run.zeros(2, depth),
        )
        unknown, discounts = (model.counts == 0) | ((model.known == 0) & (model.ending < 1)), run.zeros(depth)
        for level, policy in enumerate(policies):
            visits, discounts[level] = states[:, None] * policy, run.discount**level
            survival[level], unseen[level] = visits.sum(), (visits * unknown).sum()
            visited += discounts[level] * visits
            guesses += discounts[level] * spreads[level] * visits * unknown
            states = model.arrivals(visits)
        self.unseen_share = float(discounts @ unseen / (discounts @ survival))
        logged = model.total(shares.to(run.device))
        self._ratios = (visited / visited.sum() / (logged / logged.sum())).nan_to_num(0.0, 0.0)

        # A pair that was logged once has no residual to show its noise, which is taken to be that of the others.
        outcomes, freedom = self._outcomes(depth // 2), (model.counts - 1).clamp(min=0).sum().clamp(min=1)
        noise = (outcomes - model.mean(outcomes).flatten()[model.pairs]).square().sum() / freedom
        unshown = (visited * (model.counts == 1)).square().sum() * noise
        deviation = float((guesses.square().sum() + (_LEANING * guesses.sum()).square() + unshown).sqrt())
        outside, optimism = (
            Outside(unseen * 0, unseen * 0, run.zeros(sample.entries)),
            float(len(data) / freedom) ** 0.5,
        )
        self.simulation = Simulation(
            unseen * 0, survival, deviation, outside, 0.0, float(noise.sqrt()), optimism=optimism
        )

    @property
    def timed(self) -> bool:
        """Whether what follows a pair depends on the step, so that counts over all steps are wrong."""
        data, usable = self.model.data, self.model.data.continues | self.model.data.terminated
        tried = data.rewards, self._outcomes(0), self._outcomes(self._depth // 2)
        return any(pairs_drift(each[usable], self.model.pairs[usable], data.steps[usable]) for each in tried)

    def at(self, level: Level) -> Values:
        (states, found), shares = self.model.look_up(flatten(level.observations)), level.mix.probabilities.double()
        table = self._action_values[level.step][states].where(found[:, None], self._values[level.step].mean())
        logged = table[: len(level.actions)].gather(1, self.model.space.index(level.actions)[:, None])
        return Values(logged, (table * shares).sum(1, keepdim=True) / shares.sum(1, keepdim=True))

    def outlook(self, level: Level, values: Values) -> Outlook:
        pairs = Pairs.of(level)
        (states, found), actions = self.model.look_up(pairs.states), self.model.space.index(pairs.actions)
        futures, ratios = self._futures[level.step][states, actions], self._ratios[states, actions] * found
        return Outlook(torch.zeros_like(futures), futures, ratios)

    def restarted(self, starts: Tensor) -> Simulation:
        """Q has no gaps to measure."""
        return self.simulation

    def state_values(self, states: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        (numbers, found), levels = self.model.look_up(states), levels.clamp(max=self._depth)
        return self._values[levels, numbers].where(found, self._values.mean(1)[levels])

    def added_rewards(self, pairs: Pairs) -> Tensor:
        return pairs.states.new_zeros(len(pairs))

    def _outcomes(self, level: int) -> Tensor:
        """[N], r + γV(s′) at the sample's steps, as if all were at one level."""
        model, data = self.model, self.model.data
        futures = self._futures[level].flatten()[model.pairs] * ~data.terminated
        futures[data.continues] = self._values[level + 1][model.next]
        return data.rewards + self._discount * futures


def _completed(values: Tensor, seen: Tensor, policy: Tensor) -> tuple[Tensor, Tensor]:
    """Q [S, A] with a guess for each unseen pair, and by how much such a guess misses the pairs that were seen.

    The guess is the mean of the state's seen pairs, plus the distance from it that is usual for that action, and for
    one that the target favors as much.
    """
    choices = seen.sum(1, keepdim=True)
    compared = seen & (choices > 1)

    def by_state(table: Tensor) -> Tensor:
        return ((table * seen).sum(1, keepdim=True) / choices).where(choices > 0, (table * seen).sum() / seen.sum())

    means, favor = by_state(values), policy - by_state(policy)
    slope = (
        ((values - means) * favor * compared).sum() / (favor.square() * compared).sum().clamp(min=1e-3)
    ).nan_to_num(0.0)
    rest = (values - means - slope * favor) * compared
    guesses = means + slope * favor + rest.sum(0) / compared.sum(0).clamp(min=1)
    misses = rest.square().sum() / (choices - 1).clamp(min=0).sum()
    blind = ((values - means.mean()).square() * seen).sum() / seen.sum()
    least, most = values.masked_fill(~seen, torch.inf).min(), values.masked_fill(~seen, -torch.inf).max()
    return values.where(seen, guesses.clamp(least, most)), misses.where(compared.any(), blind).sqrt()
