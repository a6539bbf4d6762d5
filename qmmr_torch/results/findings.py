"""A run's findings as plain data. The summary, the files and the charts are made from these, and `Result` from all.

A field that is added here is stored and loaded with no other change. It needs a default, which older files get.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from qmmr_torch.results.risk import Distribution, Signal


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The fields of a `Result`, which describes each."""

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
    policy: str = ""
    logs: str = ""
    influential: list[tuple[int, str]] = field(default_factory=list)
    signals: dict[str, Signal] = field(default_factory=dict)
    distribution: Distribution | None = None
    matching_noise: Tensor | None = None


@dataclass(frozen=True)
class Difference:
    """One policy's value minus another's, with a paired interval.

    `distinct` is true when the interval leaves out 0 and both results are reliable.
    """

    estimate: float
    interval: tuple[float, float]
    distinct: bool


@dataclass(frozen=True, eq=False, repr=False)
class Ranked:
    """The fields of a `Comparison`."""

    results: Mapping[str, Findings]
    differences: dict[tuple[str, str], Difference]

    @property
    def ranking(self) -> list[str]:
        """The names, the highest estimate first."""
        return list(self.results)

    @property
    def first(self) -> Findings:
        """The policy with the highest estimate. Its logs, horizon and confidence are those of all."""
        return next(iter(self.results.values()))
