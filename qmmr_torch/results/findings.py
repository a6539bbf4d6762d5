"""A run's findings as plain data. The summary, the files and the charts are made from these, and `Result` from all.

A field that is added here is stored and loaded with no other change. It needs a default, which older files get.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from qmmr_torch.results.decisions import Basis, Exposure, Gap, Groups, RunningTotal, Shortfall
from qmmr_torch.results.risk import Distribution, Signal, Statistic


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
    outcome: str = "reward"
    minimize: bool = False
    dropped_out: int = 0
    behavior_interval: tuple[float, float] = (math.nan, math.nan)
    relative_gain: Statistic | None = None
    by: str = ""
    groups: Groups = field(default_factory=Groups)
    groups_p_value: float = math.nan
    running_total: RunningTotal | None = None
    balance: dict[str, Gap] = field(default_factory=dict)
    shortfalls: list[Shortfall] = field(default_factory=list)
    exposure: Exposure | None = None
    basis: Basis | None = None
    gain_influence: Tensor | None = None
    signal_influence: Tensor | None = None
    sample_weights: Tensor | None = None
    clusters: Tensor | None = None

    @property
    def episodes(self) -> int:
        """How many were logged. After a distributed run, `lengths` has only this process's."""
        return self.settings.get("episodes", len(self.lengths))


@dataclass(frozen=True)
class Difference:
    """One policy's value minus another's, with a paired interval.

    Attributes:
        distinct: true when `interval` leaves out 0 and both results are reliable.
        joint_interval, jointly_distinct: the same for all pairs of a comparison at once.
        signals: the differences in the signals that both results have.
    """

    estimate: float
    interval: tuple[float, float]
    distinct: bool
    joint_interval: tuple[float, float] = (-math.inf, math.inf)
    jointly_distinct: bool = False
    signals: dict[str, Statistic] = field(default_factory=dict)

    def __neg__(self) -> "Difference":
        def turned(ends: tuple[float, float]) -> tuple[float, float]:
            return -ends[1], -ends[0]

        signals = {name: Statistic(-s.estimate, turned(s.interval), s.reliable) for name, s in self.signals.items()}
        joint = turned(self.joint_interval), self.jointly_distinct
        return Difference(-self.estimate, turned(self.interval), self.distinct, *joint, signals)


Differences = dict[tuple[str, str], Difference]


@dataclass(frozen=True)
class Pick(Statistic):
    """A policy of a comparison. Its intervals hold for all policies at once, and so for whichever is picked."""

    name: str
    gain_interval: tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Ranked:
    """The fields of a `Comparison`."""

    results: Mapping[str, Findings]
    differences: Differences
    joint: dict[str, Pick] = field(default_factory=dict)

    @property
    def ranking(self) -> list[str]:
        """The names, the best estimate first: the highest, or with `minimize` the lowest."""
        return list(self.results)

    @property
    def first(self) -> Findings:
        """The policy with the best estimate. Its logs, horizon and confidence are those of all."""
        return next(iter(self.results.values()))

    @property
    def best(self) -> Pick:
        """The winner's `name`, `interval` and `gain_interval`, which allow for its being picked."""
        return self.joint[self.ranking[0]]
