"""What the logging policy earned, under the same assumptions about drop-out as the target."""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch.discriminators.kernel import Kernel
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.discriminators.tabular import Tabular
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.levels.behavior import logged_returns
from qmmr_torch.levels.levels import Levels
from qmmr_torch.scores.noise import Noise
from qmmr_torch.scores.scores import Scores, weights_apart
from qmmr_torch.solvers.importance import ImportanceSampled
from qmmr_torch.solvers.projected_gradient import ProjectedGradient

# If d of n episodes drop out, ignoring why moves the mean by about d / √n standard errors. Up to this, it is ignored.
NEGLIGIBLE_DROP_OUT = 0.2


def dropped_out(run: Levels) -> int:
    """The episodes that were truncated before the horizon, at a step that others went on from."""
    logs = run.episodes
    return run.group.count(int((~logs.terminated & (logs.lengths < len(run))).sum()))


def for_logging_policy(request: Request) -> Request:
    """A class of the user's own was made for the target's Q-function, and logged probabilities have no part here."""
    general = isinstance(request.discriminator, Neural | Tabular | Kernel)
    if general and not isinstance(request.solver, ImportanceSampled):
        return request
    return replace(request, discriminator=Neural(value_network=False), solver=ProjectedGradient())


@dataclass(frozen=True, eq=False)
class Practice:
    """The logging policy from the same starts as the `target`'s sweep. Without drop-out, it needs no sweep."""

    target: Sweep

    @cached_property
    def sweep(self) -> Sweep | None:
        run = self.target.run.by_step()
        known = bool(logged_returns(run)[1].isfinite().all())
        matters = dropped_out(run) > NEGLIGIBLE_DROP_OUT * math.sqrt(run.count)
        return self.target.logging_sweep() if known and matters else None

    @property
    def rewards(self) -> Tensor:
        """[horizon], its mean reward at each step."""
        return self.sweep.trace.rewards.cpu().clone() if self.sweep else logged_returns(self.target.run.by_step())[1]

    def score(self, rewards: Tensor) -> list[Scores]:
        """The discounted sums of `rewards` [steps, C]."""
        if self.sweep:
            return _scored_once(self.sweep, rewards)
        run, starts = self.target.run.by_step(), self.target.starts.cpu()
        sums = _sums(run, starts, rewards)
        means = run.total((starts * sums).sum(0)) / run.count
        terms = starts * (sums - means)
        return [Scores(mean, Noise.over(run, own)) for mean, own in zip(means.tolist(), terms.T, strict=True)]

    def gain(self, value: Scores, base: Scores) -> Scores:
        """The target's `value` of anything less the logging policy's."""
        return value.minus(base, self.target.run, self._apart)

    @cached_property
    def _apart(self) -> float:
        run = self.target.run
        return weights_apart(run, self.target.weights, self.sweep.weights, run.episodes.lengths) if self.sweep else 1.0


def _scored_once(sweep: Sweep, rewards: Tensor) -> list[Scores]:
    """Each policy on these logs asks for the same signals and the same running totals."""
    kept = sweep.run.shared.setdefault("logging scores", deque(maxlen=2))
    for own, columns, scores in kept:
        if not sweep.run.group.count(not (own is sweep and torch.equal(columns, rewards))):
            return scores
    kept.append((sweep, rewards, sweep.score(rewards)))
    return kept[-1][2]


def _sums(run: Levels, starts: Tensor, rewards: Tensor) -> Tensor:
    """[episodes, C]. A truncated one gets the mean future of those that went on, or NaN if none did.

    Their mean is Kaplan and Meier's estimate, and their spread does not depend on the outcome's origin.
    """
    logs, depth = run.episodes, len(run)
    owners = torch.repeat_interleave(logs.lengths)
    steps = torch.arange(logs.steps, device="cpu") - logs.offsets[owners]
    owners, steps, rewards = (each[steps < depth] for each in (owners, steps, rewards))
    earned = rewards.to(starts.dtype) * run.discount ** steps[:, None].to(starts.dtype)
    sums = earned.new_zeros(len(logs), earned.shape[1]).index_add(0, owners, earned)
    cut, ends = ~logs.terminated & (logs.lengths < run.horizon), logs.lengths.clamp(max=depth)
    if not run.group.count(int(cut.sum())):
        return sums
    weighted = torch.cat([torch.ones_like(earned[:, :1]), earned], 1) * starts[owners]
    totals = run.total(weighted.new_zeros(depth + 1, weighted.shape[1]).index_add(0, steps, weighted))
    going, futures = totals[:, 0], totals[:, 1:] / totals[:, :1]
    reaching = going + run.total(torch.zeros_like(going).index_add(0, ends, starts[:, 0] * cut))
    for step in reversed(range(depth)):
        if reaching[step + 1] > 0:
            futures[step] += futures[step + 1] * reaching[step + 1] / going[step]
    return sums + futures[ends].where(cut[:, None] & (starts > 0), 0.0)
