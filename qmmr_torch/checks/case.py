"""What a check may look at."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from qmmr_torch.checks.evidence.support import Support
from qmmr_torch.critics.critique import Critique, Opinions
from qmmr_torch.critics.learning import Critics
from qmmr_torch.levels.levels import Levels
from qmmr_torch.results.decisions import Shortfall
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace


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
        run, pooled = self.run, self.settings["stationary"]
        support = Support(run, self.method.discriminator, pooled)
        for level in run:
            if pooled and level.step:
                support.add(level, self.trace.weights[level.step - 1, level.owners, None])
            else:
                support.add(
                    level, run.start_weights()[level.owners] if pooled else self.trace.levels[level.step].previous
                )
        return support.finish()[:, 0].cpu()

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
        return "" if pooled else " If the dynamics do not depend on time, stationary=True pools the steps."
