"""What the estimator needs of a critic that was learned from all logged steps."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from qmmr_torch.critics.transitions import Transitions


class Unusable(Exception):
    """The message completes "No model of the dynamics was used, because"."""


@dataclass(frozen=True)
class Outside:
    """Where the target's imagined episodes leave the logs. Curves are its probability at each level, [depth]."""

    unfamiliar: Tensor  # of a pair unlike the logged ones
    beyond: Tensor  # of a state with an entry outside its logged range
    entries: Tensor  # [D], each entry's part in that


@dataclass(frozen=True)
class Simulation:
    """The target in the model.

    Attributes:
        gaps: [depth], the discounted mean of Q(s, π) − V(s). With the mean of V at the starts, it is the model's value.
        survival: [depth], the probability of reaching each level.
        deviation: a standard deviation for what the model's value owes to chance or to guesses.
    """

    gaps: Tensor
    survival: Tensor
    deviation: Tensor
    outside: Outside


class Critic(Protocol):
    """One policy's V and Q in a model, and pooled weights that match the policy's imagined pairs."""

    def values(self, states: Tensor, levels: Tensor) -> Tensor:
        """[B], V at flat states."""

    def judge(self, rows: Transitions) -> tuple[Tensor, Tensor, Tensor]:
        """[N] each: Q; V of the next state, or its mean where the logs lack that; and the pooled weight.

        The weights times `rows.weights` sum to about the target's discounted number of steps, over all logged steps.
        """

    def simulate(self, noise: float) -> Simulation:
        """`noise` is the standard error that the logs leave, beside which the simulation's own should be small."""

    def optimism(self, residuals: Tensor, rows: Transitions) -> Tensor:
        """By what factor residuals on new steps would exceed those that it has on `rows`, a part of its sample."""
