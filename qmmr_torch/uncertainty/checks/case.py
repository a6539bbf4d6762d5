"""What a check may look at."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from qmmr_torch.levels.levels import Levels
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty.critic import Critique
from qmmr_torch.uncertainty.learned import Opinions


@dataclass(frozen=True)
class Case:
    """One policy's part of a run. `trace` and `critique` hold all of the run's policies: `own` picks this one's."""

    run: Levels
    trace: Trace
    critique: Critique
    policy: int  # its place in `run.targets`
    settings: dict[str, Any]
    noise: Noise
    interval: tuple[float, float]
    opinions: Opinions | None = None  # None without a learned critic

    def own(self, values: Tensor) -> Tensor:
        """[..., policies] -> [...], on the CPU."""
        return values[..., self.policy].cpu().contiguous()

    @cached_property
    def estimate(self) -> float:
        return float(self.own(self.trace.estimate))

    @cached_property
    def occupancy(self) -> Tensor:
        """[horizon], each level's share of the target's discounted steps; 0 where it is negligible."""
        steps = self.own(self.trace.mass).abs() * self.trace.discounts[:, 0].cpu()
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
