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
    """For weights [k, 1] on the logged pairs `rows` and [m, 1] on the states `arrivals`, as a function of the draws."""
    logged, target = on_logged[rows].T.float(), on_target[arrivals].T.float()

    def squared_gaps(draws: Tensor, iteration: int) -> Tensor:
        units = layer.units(inputs, level.group.share(draws))
        gaps = logged @ units.logged(rows) - target @ units.expected(arrivals)
        return level.total(gaps).square().sum()

    if inputs.exact and inputs.probabilities.shape[1] > _MOST_LISTED_ACTIONS:
        return gradient_of(squared_gaps)

    # With few actions, the two weightings are one signed measure on a list of pairs, and the gradient has a closed
    # form that takes a fifth of autograd's operations.
    offered, shares = _offered_pairs(inputs, arrivals), (target.T * inputs.probabilities[arrivals]).reshape(1, -1)
    pairs, measure = torch.cat([inputs.pairs[rows], offered]), torch.cat([logged, -shares], 1)
    factors = -2 * layer.amplitudes.square()

    def gradient(draws: Tensor, iteration: int) -> Tensor:
        angles = pairs @ layer.units(inputs, draws).parameters
        slopes = measure.T @ (level.total(measure @ angles.cos()) * factors)
        return layer.pull_back(inputs, level.total(pairs.T @ slopes.mul_(angles.sin_())))

    return gradient


def _offered_pairs(inputs: Inputs, arrivals: Rows) -> Tensor:
    """Like `Inputs.pairs`, for each state with each action of the mix."""
    states = inputs.states[arrivals]
    codes = inputs.offered.expand(len(states), -1, -1) if inputs.exact else inputs.offered[arrivals]
    return pad(torch.cat([states[:, None].expand(*codes.shape[:2], -1), codes], 2), (0, 1), value=1.0).flatten(0, 1)
