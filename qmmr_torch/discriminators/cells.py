"""One-hot features, stored as indices, so that a million cells cost no more than their list."""

from torch import Tensor

from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.supplied import in_wide
from qmmr_torch.levels.levels import Level


class Cells(Features):
    """`taken` [k] is each logged pair's cell; `offered` [m, actions] holds the cells of the target's mix."""

    def __init__(self, level: Level, size: int, taken: Tensor, offered: Tensor, pairs: Tensor | None = None) -> None:
        super().__init__(level, size, level.wide, pairs)
        self.taken, self._offered = taken, offered
        self._probabilities = in_wide(level.mix.probabilities, self.dtype)[..., None]

    def logged(self, weights: Tensor) -> Tensor:
        return weights.new_zeros(self.size, weights.shape[1]).index_add(0, self.taken, weights) / self.level.count

    def expected(self, weights: Tensor) -> Tensor:
        shares = (self._probabilities * weights[:, None]).flatten(0, 1)
        sums = weights.new_zeros(self.size, weights.shape[1]).index_add(0, self._offered.flatten(), shares)
        return sums / self.level.count

    def at_logged(self, coefficients: Tensor) -> Tensor:
        return coefficients[self.taken]

    def at_target(self, coefficients: Tensor) -> Tensor:
        return (coefficients[self._offered] * self._probabilities).sum(1)

    def select(self, rows: Tensor) -> "Cells":
        return Cells(self.level, self.size, self.taken[rows], self._offered, self._among(rows))
