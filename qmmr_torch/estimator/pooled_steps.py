"""The logged steps of all levels as one level, and the target policy's step in that level's features."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.ridge import Ridge
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Level, Levels


@dataclass(frozen=True)
class Pool:
    """All steps as one level. Logged pair `rows[i]` led to state `successors[i]`; episodes began at `starts`."""

    level: Level
    rows: Tensor
    successors: Tensor
    starts: Tensor

    @staticmethod
    def of(run: Levels) -> "Pool":
        if run.targets[0].step_dependent:
            raise InputError(
                "stationary=True needs a target that does not depend on the step, and this one takes `step`."
            )
        episodes = run.episodes
        counts = (run.lengths + run.truncated_with_state).clamp(min=0) * (run.lengths > 0)
        owners = torch.arange(len(episodes), device="cpu").repeat_interleave(counts)
        steps = torch.arange(len(owners), device="cpu") - (counts.cumsum(0) - counts)[owners]
        logged, goes_on = steps < episodes.lengths[owners], steps + 1 < counts[owners]
        ended = logged & ~goes_on & episodes.terminated[owners]
        lost = logged & ~goes_on & ~ended
        # A step with an unknown next state cannot be used. Dropping only those would make endings look too common, so
        # the same share of that step's endings is dropped too.
        longest = int(run.group.gather(counts.max()).max())
        sizes = run.start_weights()[:, 0].cpu()[owners]
        losses, survivals = (
            run.total(sizes.new_zeros(longest).index_add(0, steps, sizes * each)) for each in (lost, goes_on)
        )
        used = goes_on | (ended & (run.keys(owners, steps) >= (losses / (losses + survivals)).nan_to_num(0.0)[steps]))
        size = run.group.count(int(used.sum()))
        if not size:
            raise InputError("stationary=True needs steps whose next state is known, and these logs have none.")
        # The used pairs come first, then the other states that they or a start lead to, with the final ones last.
        goes_on &= used
        reached = (goes_on.roll(1) | (steps == 0)) & ~used
        order = torch.cat([each.nonzero()[:, 0] for each in (used, reached & logged, reached & ~logged)])
        places = torch.zeros_like(steps).index_copy(0, order, torch.arange(len(order), device="cpu"))
        level = run.assemble(0, owners[order], steps[order], int(used.sum()), size, size)
        if level.sample_weights is not None:
            level = replace(level, sample_weights=level.sample_weights / level.share)
        rows = goes_on.nonzero()[:, 0]
        return Pool(level, places[rows], places[rows + 1], places[steps == 0])


class Chain:
    """One step of the target policy in the features: forward on moments, and backward on values."""

    def __init__(self, pool: Pool, features: Features) -> None:
        level, run = pool.level, pool.level.run
        self.level, self.features, self.pool = level, features, pool
        self._cross = features.transition(pool.rows, pool.successors, 0)
        self._back = self._cross.t()
        arrivals, self.starts = run.zeros(2, len(level.owners), 1)
        goes_on = run.zeros(features.rows, 1)
        goes_on[pool.rows] = 1
        goes_on = level.weighted(goes_on)
        arrivals[pool.successors] = goes_on[pool.rows]
        self.starts[pool.starts] = run.start_weights()[level.owners[pool.starts]] * (level.count / run.count)
        self.start, self._arrivals = features.expected(self.starts), features.expected(arrivals)
        self._goes_on, self._survival = features.logged(goes_on), level.mean(goes_on)
        rewards = level.weighted(level.rewards[:, None])
        self.rewards, self.mean_reward = features.logged(rewards), level.mean(rewards[:, 0])

    def forward(self, coefficients: Tensor, constant: Tensor) -> tuple[Tensor, Tensor]:
        """The moments and the mass that the weights Φθ + c send to the next level."""
        moments = self._cross @ coefficients + self._arrivals * constant
        return moments, (self._goes_on * coefficients).sum(0) + self._survival * constant

    def critics(self, system: Ridge, levels: int) -> tuple[Tensor, Tensor]:
        """θ [d, levels + 1] and c [levels + 1] of Q at each level; the last Q is zero."""
        run = self.level.run
        coefficients, constants = run.zeros(levels + 1, self.features.size, 1), run.zeros(levels + 1, 1)
        for step in reversed(range(levels)):
            later, offset = coefficients[step + 1], constants[step + 1]
            moments = self.rewards + run.discount * (self._back @ later + self._goes_on * offset)
            mean = self.mean_reward + run.discount * ((self._arrivals * later).sum(0) + self._survival * offset)
            coefficients[step], constants[step] = system.represent(moments, mean, tuned.RIDGE_STEPS)
        return coefficients[..., 0].T, constants[:, 0]

    def targets(self, coefficients: Tensor, constants: Tensor) -> Tensor:
        """[k, C], r + γV(s′) for each of C critics."""
        future = self.level.zeros(self.features.rows, len(constants))
        future[self.pool.rows] = (self.features.at_target(coefficients) + constants)[self.pool.successors]
        return self.level.rewards[:, None] + self.level.run.discount * future
