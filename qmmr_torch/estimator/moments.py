"""The critics' Q-functions as members of each level's class, and the moment that the weights must give them.

The paper's moment of Q is mean(w_{h−1} · Q(s, π)). With it, the reweighted reward is the doubly robust sum

    mean V(s_1) + Σ_h γ^(h−1) · mean(w_h · δ_h),    where δ = r + γV(s′) − Q(s, a).

A model knows two things that one level's weights do not, and each moves the next level's moment. Part of δ is the
value network's own error, whose mean under the target is known from rollouts. And ratios that were fitted to all levels
together are less noisy than w_h; they count only as far as they agree with it. The correction in turn counts only
as far as it is more than noise. What a level leaves unmatched is asked of the next.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qmmr_torch.critics.learning import Critics
from qmmr_torch.critics.protocol import Outlook, Values
from qmmr_torch.discriminators.features import Dense
from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Solved, add_to_table
from qmmr_torch.tuned import learned as tuned


@dataclass(frozen=True)
class Ledger:
    """What the levels' residuals come to, discounted.

    Attributes:
        starts: [episodes], V at the first state times the start weight.
        weighted: [episodes], the sum of w · δ, without the value network's own error.
        pooled: [episodes], what the pooled ratios would add to that.
        corrections: [horizon], each level's mean of `weighted`.
        totals: the mean of that own error in the rollouts, and under the weights; the reweighted reward; the mean
            of the summed δ², which is the variance that even weights would leave.
        squares: [3], the sums of 1, |δ| and δ² over the pairs.
        fitted, residuals, shares: tables. The last is the sum of the pooled levels' discounts.
    """

    starts: Tensor
    weighted: Tensor
    pooled: Tensor
    corrections: Tensor
    totals: Tensor
    squares: Tensor
    fitted: Tensor
    residuals: Tensor
    shares: Tensor


class Moments:
    """Takes one sweep's levels in order. With other `starts` than the logs' own, the pooled ratios do not apply."""

    def __init__(self, run: Levels, method: Method, critics: Critics, starts: Tensor | None = None) -> None:
        self.run, self.critics, self._method, lead = run, critics, method, critics.lead
        self.simulation = None if lead is None else lead.simulation if starts is None else lead.restarted(starts)
        self._imagined, self._whole = self.simulation if critics.recipe.imagined_moments else None, starts is None
        self._trust = self._imagined.trust if self._imagined else 0.0
        rows = int(run.group.gather(run.episodes.lengths.max()).max()) if run.pooled else len(run)
        tables = torch.zeros(2 + run.pooled, rows, len(run.episodes), dtype=torch.float32, device=run.device)
        firsts, weighted, pooled = run.zeros(3, len(run.episodes))
        sums = run.zeros(run.horizon), run.zeros(4), run.zeros(3)
        self.ledger = Ledger(firsts, weighted, pooled, *sums, tables[0], tables[1], tables[-1])
        if self._imagined:
            simulation, sizes = self._imagined, run.zeros(0).new_tensor(run.sizes()[: critics.depth])
            discounts = run.discount ** torch.arange(critics.depth, dtype=run.wide, device=run.device)
            # Pooled ratios have a mean of 1 over the logged steps, and the target may take more or fewer.
            self._lengthening = simulation.survival @ discounts / (sizes @ discounts[: len(sizes)] / run.count)
            # Imagined episodes can outlast all logged ones, and what they earn then has no level of its own.
            self.ledger.totals[0] = self._trust * simulation.gaps[len(run) :].sum()
        self._last: tuple[Level, Values, Solved] | None = None

    def joined(self, level: Level, functions: Functions, previous: Tensor) -> Functions:
        """The level's class with the critics' columns, scaled so that its loss is in units of return."""
        learned = level.step < self.critics.depth
        values = (
            self.critics.at(level)
            if learned
            else Values(level.zeros(len(level.actions), 1), torch.zeros_like(previous))
        )
        self._current, expected = (level, values), values.expected[:, 0]
        if level.step:
            self._settle(self.run.zeros(self.run.slot_count).index_put_((level.slots,), expected), last=False)
        else:
            self.ledger.starts.index_add_(0, level.owners.to(level.device), previous[:, 0] * expected)
        if not (learned and self._method.matches(level)):
            return functions
        logged, (mass, moment) = values.logged, level.mean(torch.cat([previous, previous * values.expected[:, :1]], 1))
        center = level.mean(level.weighted(logged)) / level.share
        logged, expected = logged - center, values.expected - center
        spread = level.norm(logged[:, 0]) / level.share**0.5
        if level.step:
            # Where Q hardly varies, no weights of a fair size can move its mean far.
            reach = tuned.MOST_TILT * spread * level.norm(previous[:, 0]) * min(level.share, 1.0) ** 0.5
            owed = (self.corrected(shrunk=True) - self.ledger.totals[2]) / self.run.discount**level.step - moment
            expected[:, 0] += (owed.clamp(-reach, reach) / mass).nan_to_num(0.0, 0.0, 0.0)
        assert self._method.choice is not None and isinstance(functions.features, Dense)
        # To the ridge system, a Q-function then has a coefficient of about 1 beside noise of the residuals' size.
        radius = self._error / (level.count * self._method.choice.penalty) ** 0.5
        scale = 1 / (1e-3 * spread).clamp(min=radius)
        return replace(functions, features=functions.features.extended(logged * scale, expected * scale), radius=radius)

    def record(self, solved: Solved) -> None:
        self._last = (*self._current, solved)

    def finish(self) -> Ledger:
        if self._last:
            self._settle(self.run.zeros(self.run.slot_count), last=True)
        if self.run.pooled:
            for table in (self.ledger.fitted, self.ledger.residuals):
                table.div_(self.ledger.shares).nan_to_num_(0.0)
        return self.ledger

    def errors(self) -> Tensor:
        """[episodes], whose mean is the correction of the critics by the real steps so far."""
        return self.ledger.weighted + self.agreement() * self.ledger.pooled

    def corrected(self, shrunk: bool = False) -> Tensor:
        """The estimate that the levels so far stand for.

        If `shrunk`, a model's correction counts only as far as it is more than the noise that uneven weights add to it.
        """
        ledger, errors, count = self.ledger, self.errors(), self.run.count
        start, total, square = self.run.total(torch.stack([ledger.starts.sum(), errors.sum(), errors @ errors]))
        if shrunk and self._imagined and self._whole:
            noise = (square - total.square() / count).clamp(min=0)
            signal = tuned.MODEL_DOUBT**2 * ledger.totals[3] * count + (total.square() - noise).clamp(min=0)
            total = total * (signal / (signal + noise)).nan_to_num(1.0)
        return (start + total) / count + ledger.totals[0]

    def agreement(self) -> Tensor:
        """The share of the pooled ratios' change that counts: nearly all, unless it is more than noise would make."""
        total, square = self.run.total(torch.stack([self.ledger.pooled.sum(), self.ledger.pooled.square().sum()]))
        noise = (square - total.square() / self.run.count).clamp(min=0).sqrt()
        return 1 / (1 + (total / (tuned.POOLED_REACH * noise)).nan_to_num(0.0).pow(4))

    @property
    def _error(self) -> float:
        low, high = self.run.value_range
        return max(self.critics.error, 1e-6 * (high - low), 1e-30)

    def _settle(self, following: Tensor, last: bool) -> None:
        """Enter the last level's residuals, now that V is known at the states that its pairs led to."""
        assert self._last is not None
        run, ledger, (level, values, solved), self._last = self.run, self.ledger, self._last, None
        step, weights, futures, lead = level.step, solved.weights[:, 0], following[level.next_slots], self.critics.lead
        discount, unfinished, handed = run.discount**step, run.unfinished(level), torch.zeros_like(futures)
        # Nothing comes after the last level to be moved by it.
        borrows = self._imagined is not None and not last and step + 1 < self.critics.depth
        outlook = (
            lead.outlook(level, values) if lead and step + 1 < self.critics.depth and (borrows or unfinished) else None
        )
        if outlook and unfinished:
            known, lost = unfinished
            futures[lost] = outlook.futures[lost]
            handed[known] = run.discount * ((solved.carried[:, 0] - weights) * (futures - outlook.futures))[known]
        residuals = level.rewards + run.discount * futures - values.logged[:, 0]
        owners = level.episodes.to(level.device)
        if outlook and borrows:
            residuals = residuals - self._trust * outlook.gaps
            self._borrow(level, weights, residuals, outlook)
        terms = discount * (weights * residuals + handed)
        ledger.weighted.index_add_(0, owners, terms)
        even = (discount * residuals).square() / max(level.share, 1.0) ** 2
        means = level.mean(torch.stack([terms, discount * weights * level.rewards, even], 1))
        ledger.corrections[step] = means[0]
        ledger.totals[2:] += means[1:]
        if self._method.matches(level) and step < self.critics.depth:
            share = discount if run.pooled else 1.0
            add_to_table(ledger.fitted, level, share * values.logged[:, 0])
            add_to_table(ledger.residuals, level, share * residuals)
            if run.pooled:
                add_to_table(ledger.shares, level, torch.full_like(residuals, share))

    def _borrow(self, level: Level, weights: Tensor, residuals: Tensor, outlook: Outlook) -> None:
        assert self._imagined is not None
        ledger, step, simulation = self.ledger, level.step, self._imagined
        discount = self.run.discount**step
        scale = simulation.survival[step] / level.share if self.run.pooled else self._lengthening
        ratios = level.weighted(outlook.ratios[:, None])[:, 0] * scale
        own, other, gaps = level.mean(torch.stack([weights.square(), ratios.square(), weights * outlook.gaps], 1))
        # Both stand for the target, so each counts inversely to its variance.
        share = (own / (own + other)).nan_to_num(0.0) * self._whole
        ledger.pooled.index_add_(0, level.episodes.to(level.device), discount * share * (ratios - weights) * residuals)
        ledger.totals[:2] += self._trust * torch.stack([simulation.gaps[step], discount * gaps])
        powers = torch.stack([torch.ones_like(residuals), residuals.abs(), residuals.square()])
        ledger.squares.add_(powers.sum(1), alpha=discount)
