"""An episode that was truncated in an unknown state has not ended, so its weight must go on without it."""

from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.ridge import Ridge


def hand_over(weights: Tensor, features: Features, heirs: Ridge, known: Tensor, lost: Tensor) -> Tensor:
    """Move the weights [k, 1] of the `lost` pairs to similar `known` ones, by one more matching step.

    `heirs` is the ridge system of the `known` pairs' features.
    """
    known, lost = known.to(weights.device), lost.to(weights.device)
    orphaned = weights.new_zeros(weights.shape).index_copy(0, lost, weights[lost])
    received = heirs.vector(features.logged(orphaned), features.level.mean(orphaned), tuned.RIDGE_STEPS)
    return (weights - orphaned).index_add(0, known, received)
