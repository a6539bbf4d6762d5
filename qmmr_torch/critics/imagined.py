"""A critic made of networks: the target is rolled out in the dynamics model, and a value network learns from that."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch.critics.protocol import Outlook, Outside, Simulation, Values, offered, offered_at
from qmmr_torch.critics.ratios import Familiar, Ratios
from qmmr_torch.critics.regression import Regression
from qmmr_torch.critics.value import ValueNetwork
from qmmr_torch.encoding.encoder import flatten
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Level
from qmmr_torch.models.dynamics import Dynamics
from qmmr_torch.models.protocol import Actor, Forecast, Unusable
from qmmr_torch.models.rollouts import Rollouts, Starts, roll_out
from qmmr_torch.models.transitions import Pairs, Sample, Transitions
from qmmr_torch.networks.training import Plan, Trainer, draw
from qmmr_torch.policies.target import ActionMix
from qmmr_torch.tuned import learned as tuned

_MOST_PAIRS, _PROBED_STEPS, _MOST_NUMBERS = 30_000, 4096, 2**23
_RANGE_SLACK = 0.05  # of an entry's logged range, which a few more episodes would have passed too


@dataclass(frozen=True)
class World:
    """What all policies share.

    Attributes:
        rewards: a regression of what the model's rewards miss, if that found anything.
        levels: [N] on the CPU, the level at which each of the sample's steps counts.
        shares: [N] on the CPU, how much it counts there, with the discount.
    """

    sample: Sample
    model: Dynamics
    rewards: Regression | None
    levels: Tensor
    shares: Tensor

    def pairs(self, rows: Tensor) -> Pairs:
        """Some of the sample's steps, at their levels."""
        return replace(self.sample.data.select(rows), steps=self.levels[rows].to(self.sample.run.device))

    @cached_property
    def reference(self) -> tuple[Pairs, Tensor, Tensor]:
        """A bounded number of them, with the model's features and their shares."""
        rows = torch.randperm(len(self.levels), generator=self.sample.run.generator("ratios"), device="cpu")[
            :_MOST_PAIRS
        ]
        pairs = self.pairs(rows)
        return pairs, self.model.hidden(pairs), self.shares[rows].to(self.sample.run.device)

    @cached_property
    def familiar(self) -> Familiar:
        return Familiar(*self.reference[1:])


class ImaginedCritic:
    """Trained on construction. It raises `InputError` if the actor fails in an imagined state."""

    def __init__(self, world: World, actor: Actor, depth: int, trainer: Trainer, effort: float) -> None:
        self._world, self.model, self.actor, self._depth = world, world.model, actor, depth
        sample, run = world.sample, world.sample.run
        self._run, self._discounts = run, run.discount ** torch.arange(depth, dtype=run.wide, device=run.device)
        self._pair, generator = 1 + self.model.random, run.generator("rollouts")
        self._draws = self._pair * (min(max(tuned.DRAWN_STEPS // sample.count, 1), 4) if self.model.random else 1)
        least, most = tuned.ROLLOUT_STEPS
        steps = min(min(max(2 * len(sample.data), least), most) * effort**0.5, _MOST_NUMBERS / sample.entries)
        count = max(int(steps) // depth, tuned.LEAST_ROLLOUTS)
        starts = self._starts(count, min(len(sample.data), int(steps) // 3), generator)
        rollouts = roll_out(self.model, actor, starts, generator, self._pair)
        fresh = rollouts.owners < tuned.LEAST_ROLLOUTS

        least, most = tuned.VALUE_UPDATE_RANGE
        updates = min(max(tuned.VALUE_UPDATES * math.sqrt(len(sample.data) * sample.entries), least), most)
        plan = replace(
            Plan(*tuned.VALUE_NETWORK), updates=max(round(updates * effort), 12), checks=tuned.VALUE_RENEWALS
        )
        self._value, means = ValueNetwork(sample, depth, plan), rollouts.forecast.rewards
        rewards = torch.where(rollouts.ended, means[:, 1], means[:, 0]) + self.added_rewards(rollouts.pairs)
        self._value.fit(trainer, rollouts, rewards, (starts.ends == depth)[rollouts.owners], ~fresh)
        outside = self._compare_with_the_logs(rollouts, tuned.LEAST_ROLLOUTS + count, generator)
        self.simulation = self._simulate(rollouts, fresh, outside, generator)

    def at(self, level: Level) -> Values:
        states, (actions, shares) = flatten(level.observations), offered_at(level)
        values = self._value(states, torch.full((len(states),), level.step, device=level.device), actions)
        return Values(values[: len(level.actions), :1], (values[:, 1:] * shares).sum(1, keepdim=True))

    def outlook(self, level: Level, values: Values) -> Outlook:
        pairs, run = Pairs.of(level), self._run
        generator = level.generator(f"outlook {run.streams.first_episode}")
        try:
            outcomes, futures = self._drawn(pairs, generator, level.step)
        except InputError:  # the rollouts did not meet such a state
            outcomes = values.logged[:, 0]
            futures = (outcomes - level.rewards) / run.discount
        ratios = self._ratios(self.model.hidden(pairs), self._chances(pairs, generator))
        return Outlook(outcomes - values.logged[:, 0], futures, ratios)

    def restarted(self, starts: Tensor) -> Simulation:
        sample, generator = self._world.sample, self._run.generator("restarted")
        factors = sample.gathered((starts / self._run.start_weights())[:, 0].nan_to_num(0.0).cpu()[sample.owners])
        if not bool(factors[(sample.data.steps == 0).cpu()].any()):
            return replace(self.simulation, trust=0.0)
        # As many rollouts for each episode as the whole logs got.
        count = max(int(self._rollouts / float(factors.max())), tuned.LEAST_ROLLOUTS)
        try:
            found = self._fresh(self._first_steps(count, generator, factors), generator)
        except InputError:
            return replace(self.simulation, trust=0.0)
        gaps, survival, deviation = self._summary(*found, self.simulation.trust)
        return replace(self.simulation, gaps=gaps, survival=survival, deviation=deviation)

    def state_values(self, states: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        values = states.new_zeros(len(states))
        for rows, mix in self._mixes(states, levels, generator):
            actions, shares = offered(mix)
            values[rows] = (self._value(states[rows], levels[rows], actions) * shares).sum(1)
        return values

    def added_rewards(self, pairs: Pairs) -> Tensor:
        regression = self._world.rewards
        return pairs.states.new_zeros(len(pairs)) if regression is None else regression(pairs).sum(1)

    def _mixes(self, states: Tensor, levels: Tensor, generator: torch.Generator) -> Iterator[tuple[Tensor, ActionMix]]:
        """The actor at the rows before the last level's end, in as few calls as it allows."""
        steps = levels.cpu()
        keys = (steps * self.actor.step_dependent).where(steps < self._depth, self._depth)
        for level, rows in enumerate(keys.argsort(stable=True).split(keys.bincount().tolist())[: self._depth]):
            if len(rows):
                yield rows, self.actor.mix(states[rows], level, generator)

    def _chances(self, pairs: Pairs, generator: torch.Generator) -> Tensor:
        """[B], the actor's probability of each pair's action, or 1 if actions cannot be listed."""
        chances, space = pairs.states.new_ones(len(pairs)), self._run.action_space
        for rows, mix in self._mixes(pairs.states, pairs.steps, generator) if self._run.target.exact else ():
            chances[rows] = mix.probabilities.gather(1, space.index(pairs.actions[rows])[:, None])[:, 0].double()
        return chances

    def _starts(self, count: int, branches: int, generator: torch.Generator) -> Starts:
        """Fresh rollouts and ones to train on, from logged starts; then some from any logged pair, and many short ones.

        Q must hold wherever the logs go, and for their actions too.
        """
        world, firsts = self._world, tuned.LEAST_ROLLOUTS + count
        logged = draw(world.shares.sqrt() * world.sample.weights.sqrt(), count + branches, generator)
        pairs = world.sample.data.select(torch.cat([self._first_steps(firsts, generator), logged]))
        levels = torch.cat([logged.new_zeros(firsts), world.levels[logged]])
        order = torch.arange(len(levels), device="cpu")
        ends = (levels + 3).clamp(max=self._depth).where(order >= firsts + count, self._depth)
        return Starts(pairs.states, pairs.actions, levels, ends, order >= firsts)

    def _first_steps(self, count: int, generator: torch.Generator, factors: Tensor | float = 1.0) -> Tensor:
        sample = self._world.sample
        return draw(sample.weights * factors * (sample.data.steps == 0).cpu(), count, generator)

    def _fresh(self, rows: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """`_gaps` of new rollouts from these first steps."""
        starts = Starts.at_the_start(self._world.sample.data.select(rows), self._depth)
        rollouts = roll_out(self.model, self.actor, starts, generator, self._pair)
        return self._gaps(rollouts, torch.arange(len(rollouts.owners), device="cpu"), generator)

    def _summary(self, sums: Tensor, by_level: Tensor, trust: float) -> tuple[Tensor, Tensor, float]:
        """The first three fields of a `Simulation`."""
        gaps, survival = (self._run.total(by_level / len(sums)) / self._run.group.size).T
        return gaps, survival, self._agreed(trust * sums.std() / len(sums) ** 0.5)

    def _drawn(self, pairs: Pairs, generator: torch.Generator, level: int) -> tuple[Tensor, Tensor]:
        forecast = self.model.step(pairs, generator, self._draws)
        successors = self.actor.remembering(pairs, level, forecast.successors)
        return self._outcomes(pairs, replace(forecast, successors=successors), generator)

    def _outcomes(self, pairs: Pairs, forecast: Forecast, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """[B] each, the means of r + γV(s′), and of V(s′) where the episode goes on."""
        draws = len(forecast.successors)
        futures = self.state_values(forecast.successors.flatten(0, 1), (pairs.steps + 1).repeat(draws), generator)
        futures = futures.view(draws, -1).mean(0)
        return forecast.reward + self.added_rewards(pairs) + self._run.discount * (
            1 - forecast.ending
        ) * futures, futures

    def _action_values(self, pairs: Pairs) -> Tensor:
        return self._value(pairs.states, pairs.steps, pairs.actions[:, None])[:, 0]

    def _gaps(self, rollouts: Rollouts, rows: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The discounted gaps at these rows, summed by rollout; and [depth, 2], their sum and number by level."""
        pairs, whole = rollouts.pairs.select(rows), rollouts.forecast
        forecast = Forecast(whole.rewards[rows], whole.ending[rows], whole.successors[:, rows])
        gaps = (self._outcomes(pairs, forecast, generator)[0] - self._action_values(pairs)) * self._discounts[
            pairs.steps
        ]
        owners, both = rollouts.owners[rows], torch.stack([gaps, torch.ones_like(gaps)], 1)
        by_rollout = gaps.new_zeros(int(owners.max()) + 1).index_put_((owners.to(gaps.device),), gaps, accumulate=True)
        return by_rollout, gaps.new_zeros(self._depth, 2).index_put_((pairs.steps,), both, accumulate=True)

    def _simulate(self, rollouts: Rollouts, fresh: Tensor, outside: Outside, generator: torch.Generator) -> Simulation:
        """Q is too hopeful on the rollouts that it was fitted to, so its gaps are measured on others."""
        sums, by_level = self._gaps(rollouts, fresh.nonzero()[:, 0], generator)
        steps = float(by_level[:, 1] @ self._discounts.square()) / len(sums)
        trust, errors, start_variance = self._probe(generator)
        error, mean_error = self._agreed(errors.square().mean().sqrt()), self._agreed(errors.abs().mean())
        noise = (start_variance + 2 * steps * error**2) / self._run.effective_count
        noise += (self.model.leaning * steps * mean_error) ** 2
        variance = self._agreed(sums.var() * trust**2)
        if not math.isfinite(variance + noise):
            raise Unusable("its training overflowed")
        most = (
            min(tuned.MOST_ROLLOUT_STEPS, 2 * _MOST_NUMBERS / self._world.sample.entries)
            * len(sums)
            / float(by_level[:, 1].sum())
        )
        more = int(min(variance / max(tuned.ROLLOUT_PRECISION**2 * noise, 1e-200), most)) - len(sums)
        if more > len(sums) // 2:
            again = self._fresh(self._first_steps(more, generator), generator)
            sums, by_level = torch.cat([sums, again[0]]), by_level + again[1]
        self._rollouts, doubts = len(sums), (error, self.model.approximation, self.model.leaning)
        return Simulation(*self._summary(sums, by_level, trust), outside, trust, *doubts)

    def _probe(self, generator: torch.Generator) -> tuple[float, Tensor, float]:
        """On some logged steps: `Simulation.trust`, the residuals less that share of the gaps, and V's variance."""
        world, data = self._world, self._world.sample.data
        rows = draw(world.shares * (data.continues | data.terminated).cpu(), min(len(data), _PROBED_STEPS), generator)
        steps = world.pairs(rows)
        assert isinstance(steps, Transitions)
        values = self._action_values(steps)
        futures = self.state_values(steps.successors, steps.steps + 1, generator) * steps.continues
        residuals = steps.rewards + self._run.discount * futures - values
        # The next memory does not depend on the draw, so the logged one serves.
        first, second = (
            self._outcomes(steps, self._forecast(steps, generator), generator)[0] - values for _ in range(2)
        )
        trust = (2 * first @ second / (first @ first + second @ second)).nan_to_num(1.0).clamp(0, 1)
        starts = data.select(self._first_steps(256, generator))
        variance = self.state_values(starts.states, starts.steps, generator).var()
        return self._agreed(trust), residuals - trust * first, self._agreed(variance)

    def _forecast(self, steps: Transitions, generator: torch.Generator) -> Forecast:
        forecast, given = self.model.step(steps, generator, self._draws), self.model.given
        forecast.successors[..., :given] = steps.successors[:, :given]
        return forecast

    def _compare_with_the_logs(self, rollouts: Rollouts, count: int, generator: torch.Generator) -> Outside:
        """Fit the ratios to the `count` rollouts from the starts, and note where those leave the logs."""
        rows, encoder = (rollouts.owners < count).nonzero()[:, 0], self._world.sample.states
        stride = -(-len(rows) // _MOST_PAIRS)
        pairs = rollouts.pairs.select(rows[(rollouts.owners[rows] + rollouts.pairs.steps.cpu()[rows]) % stride == 0])
        features, visits = self.model.hidden(pairs), self._discounts[pairs.steps]
        logged, known, shares = self._world.reference
        self._ratios = Ratios(
            known, shares, self._chances(logged, generator), features.T @ (visits / visits.sum()).float()
        )
        # The model's own noise carries an entry past its range too, wherever the target goes.
        slack = (_RANGE_SLACK * (encoder.high - encoder.low)).maximum(2 * self.model.spreads)
        unfamiliar = self._world.familiar.lacks(features)
        beyond = (pairs.states < encoder.low - slack) | (pairs.states > encoder.high + slack)
        flags = torch.stack([unfamiliar, beyond.any(1)], 1).double() * (stride / count)
        curves = flags.new_zeros(self._depth, 2).index_put_((pairs.steps,), flags, accumulate=True)
        # Where no entry leaves its range, the unfamiliar states are named by the entries that are most unusual in them.
        entries = (
            beyond + 0.01 * unfamiliar[:, None] * (encoder.numbers(pairs.states) / 4).square()
        ).double().T @ visits
        return Outside(*(self._run.total(each) / self._run.group.size for each in (*curves.T, entries)))

    def _agreed(self, value: Tensor) -> float:
        """Processes on unlike hardware round differently, yet must decide alike."""
        return float(self._run.total(value)) / self._run.group.size
