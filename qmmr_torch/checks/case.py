"""What a check may look at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.checks.evidence.kinds import ActionKinds
from qmmr_torch.checks.evidence.support import lacking_actions
from qmmr_torch.critics.critique import Critique, Opinions
from qmmr_torch.critics.learning import Critics
from qmmr_torch.errors import advice
from qmmr_torch.levels.levels import Levels
from qmmr_torch.results.decisions import Shortfall
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace

_FAMILIAR = 0.05  # of the target's steps, which may be unlike the logged ones
_TELLING_SIZE = 50  # effective episodes


@dataclass(frozen=True)
class Case:
    """One policy's sweep. `run` has each step in its own level, also where the sweep pooled them."""

    run: Levels
    trace: Trace
    critique: Critique
    method: Method
    settings: dict[str, Any]
    noise: Noise
    interval: tuple[float, float]
    critics: Critics | None = None
    shortfalls: Sequence[Shortfall] = ()

    @property
    def opinions(self) -> Opinions | None:
        """None without a model of the dynamics."""
        return self.critique.opinions

    @cached_property
    def estimate(self) -> float:
        return float(self.trace.estimate)

    @cached_property
    def unsupported(self) -> Tensor:
        """[horizon], the target's probability of taking an action that the logs lack there."""
        kinds = ActionKinds.of(self.run, self.method.discriminator)
        lacking = lacking_actions(self.run, kinds, self.settings["stationary"], self._arrivals)
        # Weights on a few episodes say little of where the target goes. A real action that is new shows in the model.
        vague = self.stays_familiar and self.trace.effective_sample_size().cpu() @ self.occupancy < _TELLING_SIZE
        return lacking * 0 if vague and not self.run.target.exact and lacking[0] < 0.5 else lacking

    def imagined_share(self, curve: Tensor) -> float:
        """From a probability at each level of the model's rollouts to a share of the target's discounted steps."""
        discounts = self.trace.discounts.cpu()[: len(curve)]
        return float(curve.cpu() @ discounts / (self.trace.mass.cpu().abs()[: len(curve)] @ discounts))

    @property
    def stays_familiar(self) -> bool:
        """Whether a model served, in which nearly all the target's steps are like logged ones."""
        return self.opinions is not None and self.imagined_share(self.opinions.outside.unfamiliar) < _FAMILIAR

    def _arrivals(self, owners: Tensor, steps: Tensor) -> Tensor:
        """The target's weight on some logged states: that of the step before, with its share of the drop-outs'."""
        before = self._carried[(steps - 1).clamp(min=0), owners]
        return torch.where(steps.to(before.device) == 0, self._starts[owners], before)

    @cached_property
    def _starts(self) -> Tensor:
        run, starts = self.run, self.run.start_weights()[:, 0]
        if not self.settings["stationary"]:  # a subgroup has its own
            starts[run[0].owners] = self.trace.levels[0].previous[:, 0]
        return starts

    @cached_property
    def _carried(self) -> Tensor:
        if self.settings["stationary"] or not any(map(self.run.loses_states, range(len(self.run)))):
            return self.trace.weights
        table = torch.zeros_like(self.trace.weights)
        for step, solved in enumerate(self.trace.levels):
            table[step, (self.run.lengths > step).nonzero()[:, 0]] = solved.carried[:, 0]
        return table

    @cached_property
    def occupancy(self) -> Tensor:
        """[horizon], each level's share of the target's discounted steps; 0 where it is negligible."""
        steps = (self.trace.mass.abs() * self.trace.discounts).cpu()
        return steps * (steps > 1e-3) / steps.sum()

    @property
    def rounding(self) -> float:
        """A difference in value that single precision can explain."""
        return 1e-5 * (self.run.value_range[1] - self.run.value_range[0])

    @property
    def pooling_advice(self) -> str:
        """A sentence to append to a warning of too little data, unless the steps are pooled already."""
        pooled = self.settings["stationary"] or self.run.horizon == 1 or self.opinions is not None
        return "" if pooled else f" If the dynamics do not depend on time, {advice(stationary=True)} pools the steps."
