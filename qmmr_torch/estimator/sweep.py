"""One policy's finished pass over the levels, from which every answer is read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch.critics.critique import Critique
from qmmr_torch.critics.learning import Critics
from qmmr_torch.data.episodes import move
from qmmr_torch.estimator.allowance import judged_by_critics
from qmmr_torch.estimator.checkpoints import Checkpoint
from qmmr_torch.estimator.limits import held_within
from qmmr_torch.estimator.moments import Moments
from qmmr_torch.estimator.regressed import judged_by_regression
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.reweighting import Report, reweight
from qmmr_torch.estimator.tuning import tune
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.scores.noise import Noise
from qmmr_torch.scores.scores import Scores
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace

_ROUNDING = 1e-5  # of the range of a signal's sums


@dataclass(frozen=True, eq=False)
class Sweep:
    """Tables are [logged steps, episodes], on the run's device.

    Attributes:
        run: the levels. Their states may be codes that stand for the logged ones.
        starts: [episodes, 1], w_0.
        critics: those that joined the class, if any did. Otherwise `why_none` says why, unless none were asked for.
        of_logging_policy: makes the sweep of the logging policy on the same logs.
        held: the share of even weights that keeps the estimate among the possible returns; nearly always 0.
    """

    request: Request
    run: Levels
    method: Method
    starts: Tensor
    trace: Trace
    critique: Critique
    critics: Critics | None
    why_none: str | None = None
    of_logging_policy: Callable[[], "Sweep"] | None = None
    held: float = 0.0

    @staticmethod
    def of(
        request: Request,
        run: Levels,
        method: Method,
        critics: Critics | None,
        starts: Tensor | None = None,
        checkpoint: Checkpoint | None = None,
        report: Report | None = None,
    ) -> "Sweep":
        """Train the weights, and let a critic judge them."""
        first = run.start_weights() if starts is None else starts

        def once(method: Method, checkpoint: Checkpoint | None) -> tuple[Trace, Moments | None]:
            moments = Moments(run, method, critics, starts) if critics else None
            return reweight(run, method, first, moments, checkpoint, report), moments

        trace, moments = once(method, checkpoint)
        share, holding = held_within(request.limits(run), run, method, first, trace)
        if holding:
            trace, moments = once(holding, None)
        critique = judged_by_critics(moments, trace) if moments else judged_by_regression(run, method, trace)
        return Sweep(request, run, method, first, trace, critique, critics, held=share)

    @property
    def weights(self) -> Tensor:
        return self.trace.weights

    @property
    def residuals(self) -> Tensor:
        return self.critique.residuals

    @property
    def fitted(self) -> Tensor:
        return self.critique.fitted

    @cached_property
    def arrivals(self) -> Tensor:
        """The target's weight on each logged state, laid out as `weights`. Pooled levels sum it, discounted."""
        table, run = torch.zeros_like(self.weights), self.run
        for step, solved in enumerate(self.trace.levels):
            if not run.pooled:
                owners = (run.lengths > step).nonzero()[:, 0]
                table[step, owners] = solved.previous[: len(owners), 0]
                continue
            level = run[step]
            logged = (level.steps < run.lengths[level.owners]).nonzero()[:, 0]
            table[level.steps[logged], level.owners[logged]] += run.discount**step * solved.previous[logged, 0]
        return table

    @cached_property
    def scores(self) -> Scores:
        return self._scores(self.run, self.critique, self.trace.estimate[None])[0]

    def score(self, rewards: Tensor) -> list[Scores]:
        """The discounted sums of other `rewards` [steps, C] under the same weights.

        The weights' class was tuned for the reward, and may be blind to what these depend on. So they are judged by a
        regression in a class that is tuned for them.
        """
        run, rewards = self.run, rewards.to(self.run.wide)
        extremes = run.group.gather(torch.stack(rewards.aminmax(dim=0)))
        least, most = extremes[:, 0].amin(0), extremes[:, 1].amax(0)
        # On a common range, with 0 in its place, one cut serves all the columns.
        units = least.abs().maximum(most.abs()).clamp(min=1e-300)
        scaled = run.with_range((float((least / units).min()), float((most / units).max())))

        def columns(level: Level) -> Tensor:
            return move(rewards[level.rows[: len(level.actions)]] / units, run.device)

        method = replace(self.request.method(run), discriminator=self.method.discriminator)
        method = tune(scaled, method, rewards=columns) if method.solver.automatic else method
        critique = judged_by_regression(scaled, method, self.trace, columns, len(units))
        estimates, units = run.zeros(len(units)), units.to(run.device)
        for step, weights in enumerate(self.weights[: int(run.episodes.lengths.max())]):
            owners, rows = run.episodes.at_level(step)
            estimates += (1.0 if run.pooled else run.discount**step) * weights[owners] @ move(rewards[rows], run.device)
        deviations = critique.bias_deviation.hypot(
            run.zeros() + _ROUNDING * (scaled.value_range[1] - scaled.value_range[0])
        )
        critique = replace(
            critique, terms=critique.terms * units, bias=critique.bias * units, bias_deviation=deviations * units
        )
        found = self._scores(scaled, critique, run.total(estimates) / run.count)
        return [replace(each, left_out=each.left_out * unit) for each, unit in zip(found, units.tolist(), strict=True)]

    def restarted(self, starts: Tensor) -> "Sweep":
        """The same critics and class, with the weights trained again from other `starts` [episodes] of mean 1."""
        starts = starts.to(self.run.device, self.run.wide).reshape(-1, 1)
        again = Sweep.of(self.request, self.run, replace(self.method), self.critics, starts)
        return replace(again, why_none=self.why_none, of_logging_policy=lambda: self.logging_sweep().restarted(starts))

    def logging_sweep(self) -> "Sweep":
        """The logging policy under the same assumptions, drop-out included."""
        return self if self.of_logging_policy is None else self.of_logging_policy()

    def _scores(self, run: Levels, critique: Critique, estimates: Tensor) -> list[Scores]:
        # The mean of other start weights is 1 by their making, and so has no noise.
        terms = critique.terms + (run.start_weights() - self.starts) * estimates.nan_to_num(0.0, 0.0, 0.0)
        columns = estimates.tolist(), terms.T.cpu(), critique.bias.tolist(), critique.bias_deviation.tolist()
        left_out = self.method.left_out(run)
        return [
            Scores(estimate, Noise.over(run, own), bias, deviation, left_out)
            for estimate, own, bias, deviation in zip(*columns, strict=True)
        ]
