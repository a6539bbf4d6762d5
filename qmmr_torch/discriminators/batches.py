"""Several levels' features, Gram matrices and factorizations in one set of operations, since none needs the weights.

That saves a GPU launches. A CPU gains nothing, as a batch outgrows its caches, and so it works level by level.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Dense, Features
from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.discriminators.ridge import cholesky
from qmmr_torch.discriminators.units import UnitFeatures, Units
from qmmr_torch.levels.levels import Level

_ENTRIES = 2**25  # of a batch's features and d × d matrices, in float32's size


class Batches:
    """Makes the classes of neighboring levels together, and holds those of the last batch."""

    def __init__(self) -> None:
        self._held: dict[int, Functions] = {}

    def get(self, level: Level, make: Callable[[Level], Functions], end: int, penalty: float | None) -> Functions:
        """`make(level)`, for a level before `end`. See `compute_together` for the `penalty`."""
        if level.step in self._held:
            return self._held[level.step]
        run, own = level.run, make(level)
        width = own.features.size
        size = _ENTRIES // (width * (run.count * (1 + len(run.targets)) + 6 * width) + 1)
        # A level that the run does not keep would be read twice.
        if level.device.type == "cpu" or level.group.size > 1 or size < 2 or not run.keeps(level):
            return own
        first = level.step // size * size
        steps = range(first, min(first + size, end))
        self._held = {step: own if step == level.step else make(run[step]) for step in steps}
        compute_together([each.features for each in self._held.values()], penalty)
        return own


def compute_together(features: Sequence[Features], penalty: float | None) -> None:
    """Do now what each would do when first used. With a `penalty`, that includes the centered ridge system."""
    layered = [each for each in features if isinstance(each, UnitFeatures)]
    for _, alike in groupby(layered, _layout):
        batch = list(alike)
        if len(batch) > 1:
            _fill(batch)
            if penalty:
                _factorize(batch, penalty)


def _layout(features: UnitFeatures) -> tuple[int, ...]:
    return features.size, *features.units.parameters.shape, features.units.inputs.probabilities.shape[2]


def _fill(batch: list[UnitFeatures]) -> None:
    inputs, height = [each.units.inputs for each in batch], max(len(each.level.owners) for each in batch)
    first = inputs[0]
    offered = zip(*(each.offered for each in inputs), strict=True)
    stacked = replace(
        first,
        states=_padded([each.states for each in inputs], height),
        taken=_padded([each.taken for each in inputs], height),
        offered=first.offered if first.exact else [_padded(codes, height) for codes in offered],
        probabilities=_padded([each.probabilities.transpose(0, 1) for each in inputs], height).movedim(2, 0),
    )
    units = Units(stacked, torch.stack([each.units.parameters for each in batch]), batch[0].units.amplitudes)
    logged, expected = units.logged(slice(None)), units.expected(slice(None))
    for index, each in enumerate(batch):
        each.fill(logged[index], expected[:, index])


def _factorize(batch: Sequence[Dense], penalty: float) -> None:
    level, height = batch[0].level, max(each.rows for each in batch)
    blocks, ones = _padded([each.take(slice(each.rows)) for each in batch], height), level.zeros(height) + 1
    counts = _padded([ones[: each.rows] if each.emphasis is None else each.emphasis for each in batch], height)
    counts = counts.to(blocks.dtype)[..., None]
    means = counts.mT @ blocks / counts.sum(1, keepdim=True).clamp(min=torch.finfo(blocks.dtype).tiny)
    blocks.sub_(means).mul_(counts.sqrt())
    covariances = (blocks.mT @ blocks).to(level.wide) / level.count
    parts = means[:, 0].to(level.wide), covariances, *cholesky(covariances, penalty, blocks.dtype)
    for each, mean, covariance, factor, shift in zip(batch, *parts, strict=True):
        each.memo |= {"mean": mean, "covariance": covariance, (penalty, True): (factor, shift)}


def _padded(parts: Sequence[Tensor], height: int) -> Tensor:
    """[parts, height, ...], with zeros after each part's rows."""
    zeros = parts[0].new_zeros(height, *parts[0].shape[1:])
    return torch.cat([piece for part in parts for piece in (part, zeros[len(part) :])]).unflatten(0, (-1, height))
