"""The gradient by which hidden units learn to tell two weightings apart: that of their summed squared gaps."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.discriminators.ascent import gradient_of
from qmmr_torch.discriminators.features import Rows
from qmmr_torch.discriminators.inputs import Inputs
from qmmr_torch.discriminators.layers import Layer
from qmmr_torch.levels.levels import Level

_MOST_LISTED_ACTIONS = 8


def gap_gradient(
    level: Level, inputs: Inputs, layer: Layer, on_logged: Tensor, on_target: Tensor, rows: Rows, arrivals: Rows
) -> Callable[[Tensor, int], Tensor]:
    """For weights [k, P] on the logged pairs `rows` and [m, P] on the states `arrivals`, as a function of the draws."""
    logged, target = on_logged[rows].T.float(), on_target[arrivals].T.float()

    def squared_gaps(draws: Tensor, iteration: int) -> Tensor:
        units = layer.units(inputs, level.group.share(draws))
        gaps = logged @ units.logged(rows) - (target[:, None] @ units.expected(arrivals))[:, 0]
        return level.total(gaps).square().sum()

    if inputs.exact and inputs.probabilities.shape[2] > _MOST_LISTED_ACTIONS:
        return gradient_of(squared_gaps)

    # With few actions, the two weightings are one signed measure on a list of pairs, and the gradient has a closed
    # form that takes a fifth of autograd's operations.
    offered, shares = _offered_pairs(inputs, arrivals), target[..., None] * inputs.probabilities[:, arrivals]
    shares = shares.flatten(1) if inputs.exact else torch.block_diag(*shares.flatten(1))
    pairs, measure = torch.cat([inputs.pairs[rows], offered]), torch.cat([logged, -shares], 1)
    factors = -2 * layer.amplitudes.square()

    def gradient(draws: Tensor, iteration: int) -> Tensor:
        angles = pairs @ layer.units(inputs, draws).parameters
        slopes = measure.T @ (level.total(measure @ angles.cos()) * factors)
        return layer.pull_back(inputs, level.total(pairs.T @ slopes.mul_(angles.sin_())))

    return gradient


def _offered_pairs(inputs: Inputs, arrivals: Rows) -> Tensor:
    """Like `Inputs.pairs`, for each state with each action of a mix. Enumerated actions are listed once for all."""
    states = inputs.states[arrivals]
    if inputs.exact:
        codes = inputs.offered[0].expand(1, len(states), -1, -1)
    else:
        codes = torch.stack([each[arrivals] for each in inputs.offered])
    return pad(torch.cat([states[:, None].expand(*codes.shape[:3], -1), codes], 3), (0, 1), value=1.0).flatten(0, 2)
