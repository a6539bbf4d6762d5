"""One-hot features, stored as indices, so that a million cells cost no more than their list."""

from itertools import cycle

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.supplied import in_wide
from qmmr_torch.levels.levels import Level


class Cells(Features):
    """`taken` [k] is each logged pair's cell; `offered` holds for each policy the [m, actions] cells of its mix."""

    def __init__(
        self, level: Level, size: int, taken: Tensor, offered: list[Tensor], pairs: Tensor | None = None
    ) -> None:
        super().__init__(level, size, level.wide, pairs)
        self.taken, self._offered = taken, offered
        self._probabilities = [in_wide(mix.probabilities, self.dtype) for mix in level.mixes]

    def logged(self, weights: Tensor) -> Tensor:
        return weights.new_zeros(self.size, weights.shape[1]).index_add(0, self.taken, weights) / self.level.count

    def expected(self, weights: Tensor) -> Tensor:
        columns = [
            column.new_zeros(self.size).index_add(0, cells.flatten(), (column[:, None] * probabilities).flatten())
            for column, cells, probabilities in zip(weights.T, self._offered, self._probabilities, strict=True)
        ]
        return torch.stack(columns, 1) / self.level.count

    def at_logged(self, coefficients: Tensor) -> Tensor:
        return coefficients[self.taken]

    def at_target(self, coefficients: Tensor) -> Tensor:
        parts = zip(coefficients.T, cycle(self._offered), cycle(self._probabilities))
        return torch.stack([(column[cells] * probabilities).sum(1) for column, cells, probabilities in parts], 1)

    def select(self, rows: Tensor) -> "Cells":
        return Cells(self.level, self.size, self.taken[rows], self._offered, self._among(rows))
