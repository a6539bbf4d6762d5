"""What the data chose for a run, and what follows from it: the critic's penalty, and each level's emphasis."""

from dataclasses import dataclass

from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.ridge import spread
from qmmr_torch.levels.levels import Level


@dataclass(frozen=True)
class Choice:
    """A penalty and the discriminator's log-scales, picked by the data from exp(`log_candidates`) fixed ones."""

    penalty: float
    scales: Tensor
    focused: bool  # whether each level's fit emphasizes the episodes that the last one weighted
    log_candidates: float
    matched_levels: int | None = None  # those after them match the mass alone; None for all


def regression_penalty(choice: Choice | None, features: Features) -> float | Tensor:
    """For the regression that judges the weights, which must be sharp even where the solver's penalty is not."""
    return choice.penalty if choice else tuned.PILOT_PENALTY * spread(features) / features.level.count


def emphasis(level: Level, previous: Tensor) -> Tensor:
    """[k]: large where the last level's weights [k, 1] were, and summing to its own effective sample size.

    A class that cannot fit Q everywhere then fits it where the target goes, at a penalty that suits so few pairs.
    """
    values = previous.clamp(min=0).sum(1)
    background = tuned.BACKGROUND_EMPHASIS / level.share * (1 if level.sample_weights is None else level.sample_weights)
    values = (values / level.mean(values)).nan_to_num(0.0) + background
    return values * level.mean(values) / level.mean(values.square())
