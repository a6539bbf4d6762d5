"""What an evaluation found."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One policy's value, how sure it is, and the weights behind it. Tensors are on the CPU; steps count from 0.

    Attributes:
        estimate: the target's expected return over `horizon` steps.
        interval: (low, high) at `confidence`, allowing for noise and bias: the one to use in practice.
        reliable: whether the logs support an answer; false exactly when there are `warnings`.
        warnings: each cause of doubt, the steps concerned, and what to try.
        notes: what the bounds assume or why they do not apply, and other facts that are no cause for doubt.
        bound, tight_bound: Theorem 1's bound on the error and a tighter one; infinite where the theorem does not apply.
        standard_error: the noise in `estimate`.
        bias: a critic's estimate of `estimate` minus the truth. The interval reaches past it.
        behavior_value: the logging policy's value over the same steps; NaN if the logs end too early to tell.
        gain_interval: paired interval for `estimate - behavior_value`.
        weights: [horizon, episodes], 0 once an episode has ended: estimate = Σ_h discount^h · mean(weights[h] · r_h).
            With `stationary`, row t holds the total weight of each episode's logged step t, discount included, and
            there are more rows if the logs are longer than the horizon.
        matching_loss, second_moment: [horizon], the paper's L_h and ‖w_h‖_n.
        effective_sample_size: [horizon], (Σw)² / Σw².
        leverage: [horizon], max |w_h|: the most that one episode counts at that level.
        unsupported: [horizon], the target's probability of being at a step and taking an action that the logs lack.
        logged_rewards, reweighted_rewards: [horizon], the logging and the target policy's mean reward, undiscounted.
        influence: [episodes], about how far `estimate` would fall if that episode were left out.
        lengths: [episodes], the logged episodes' lengths.
        source_rows: as in `Episodes`.
        settings: plain JSON values: the discriminator, the solver, the seed, and what was chosen from the data.
    """

    estimate: float
    interval: tuple[float, float]
    reliable: bool
    warnings: list[str]
    notes: list[str]
    bound: float
    tight_bound: float
    standard_error: float
    bias: float
    behavior_value: float
    gain_interval: tuple[float, float]
    weights: Tensor
    matching_loss: Tensor
    second_moment: Tensor
    effective_sample_size: Tensor
    leverage: Tensor
    unsupported: Tensor
    logged_rewards: Tensor
    reweighted_rewards: Tensor
    influence: Tensor
    lengths: Tensor
    source_rows: Tensor | None
    horizon: int
    discount: float
    confidence: float
    stationary: bool
    settings: dict[str, Any]


@dataclass(frozen=True)
class Difference:
    """One policy's value minus another's, with a paired interval.

    `distinct` is true when the interval leaves out 0 and both results are reliable.
    """

    estimate: float
    interval: tuple[float, float]
    distinct: bool


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several policies on one dataset.

    Attributes:
        results: by name, the highest estimate first.
        differences: for each ordered pair of names (a, b), a's value minus b's.
    """

    results: dict[str, Result]
    differences: dict[tuple[str, str], Difference]

    @property
    def ranking(self) -> list[str]:
        """The names, the highest estimate first."""
        return list(self.results)
