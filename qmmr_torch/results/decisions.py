"""What a run found for the person who decides, as plain data: for whom, by when, and what could make it wrong."""

from dataclasses import dataclass
from typing import Any

from qmmr_torch.results.risk import Statistic
from qmmr_torch.scores.doubt import Doubt

Label = str | bool | int | float


@dataclass(frozen=True)
class Group(Statistic):
    """The target's value for the episodes that start with one `label`.

    Attributes:
        reliable: false if the result is not reliable, or if the group has `warnings` of its own.
        episodes: how many were logged.
        behavior_value, gain_interval: as in a `Result`, within the group.
        joint_gain_interval: holds for all groups at once.
    """

    label: Label
    episodes: int
    warnings: list[str]
    behavior_value: float
    gain_interval: tuple[float, float]
    joint_gain_interval: tuple[float, float]


class Groups(dict[Label, Group]):
    """Groups by their label as the logs have it, or by its text."""

    def __missing__(self, key: Any) -> Group:
        for label, group in self.items():
            if str(label) == str(key):
                return group
        raise KeyError(f"There is no group {key!r}. The groups are {list(self)}.")


@dataclass(frozen=True)
class Band:
    """Estimates after several numbers of steps, with intervals that hold for all of them at once."""

    estimates: list[float]
    intervals: list[tuple[float, float]]


@dataclass(frozen=True)
class RunningTotal:
    """The expected sum of the rewards after each number of `steps`. If the reward is a death, 1 less it is survival."""

    steps: list[int]
    target: Band
    logging: Band
    gain: Band


@dataclass(frozen=True)
class Gap:
    """How far a column's mean in the logs is from the target's, in standard deviations, before and after weighting."""

    before: float
    after: float


@dataclass(frozen=True)
class Shortfall:
    """Values of a column at which the target often takes an action, and the logs seldom did.

    Attributes:
        where: in the user's terms, such as "lactate above 6.1, with call".
        target_share: of all the target's steps, those that lie there.
        logged_steps: how many logged ones do; from a sample, if the logs are large.
        ranges, logged, target: the column's values, and the share of all steps that have them with this `action`.
    """

    column: str
    action: str
    where: str
    target_share: float
    logged_steps: int
    ranges: list[str]
    logged: list[float]
    target: list[float]


@dataclass(frozen=True)
class Strength:
    """The shares that a confounder explains: of the outcome's residual variance, and of the weights' mean square."""

    outcome: float
    action: float


@dataclass(frozen=True)
class Exposure:
    """The size that the bound on a confounder's bias scales with, and each recorded column's strength as one."""

    size: float
    standard_error: float
    columns: dict[str, Strength]


@dataclass(frozen=True)
class Sensitivity(Strength):
    """A result under a hidden confounder of a given strength.

    Attributes:
        bias: the most that it can move the estimate and the gain.
        interval, gain_interval: the result's, widened for that.
        robustness: the equal share at which the gain's interval reaches 0. It is 0 if the interval holds 0 already.
        columns: about how strong each recorded column would be, had it been hidden. The strongest comes first.
    """

    bias: float
    interval: tuple[float, float]
    gain_interval: tuple[float, float]
    robustness: float
    columns: dict[str, Strength]


@dataclass(frozen=True)
class Basis:
    """What the intervals were made from, so that they can be paired or made again.

    Attributes:
        limits: what a return can be.
        reweighted: the estimate before it was held within them.
        logs: a digest of the episodes' lengths, actions, rewards, sample weights and clusters.
    """

    value: Doubt
    gain: Doubt
    limits: tuple[float, float]
    reweighted: float
    logs: str
