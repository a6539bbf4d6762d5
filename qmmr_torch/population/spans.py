"""One level's Hilbert space: the span of the features, under the behavior's occupancy.

Functions and measures are columns over the N = S · A pairs, and coefficients and moments are columns over the d
features. Σ is the features' second moment under the occupancy. Where it is singular, its pseudo-inverse stands in.
"""

import math
from typing import Protocol

import torch
from scipy import optimize
from torch import Tensor

# The relative size below which a part outside the range of Σ is rounding error.
_OUTSIDE = 1e-9


class Span(Protocol):
    dimension: int  # of the span, as the data see it
    leverage: float  # κ

    def moments(self, measures: Tensor) -> Tensor:
        """`[N, m] -> [d, m]`: the features summed under signed measures."""

    def represent(self, moments: Tensor) -> Tensor:
        """`[d, m] -> [N, m]`: φᵀ Σ⁻¹ moments, the weights of least second moment that reproduce the moments."""

    def data_norm(self, moments: Tensor) -> Tensor:
        """`[d, m] -> [m]`: the largest θ · moments with ‖φᵀθ‖₂ ≤ 1, which is ‖moments‖ in Σ⁻¹, or infinite."""

    def sup_norm(self, moments: Tensor) -> float:
        """The largest θ · moments with ‖φᵀθ‖∞ ≤ 1, over all columns of `[d, m]`."""


class TabularSpan:
    """One indicator for each reachable pair, so Σ is diagonal and never formed."""

    def __init__(self, occupancy: Tensor, reachable: Tensor) -> None:
        self._reachable, self._visited = reachable[:, None], occupancy > 0
        self._inverse = torch.where(self._visited, 1 / occupancy, 0)[:, None]
        self.dimension = int(self._visited.sum())
        self.leverage = math.inf if bool((reachable & ~self._visited).any()) else float(self._inverse.max())

    def moments(self, measures: Tensor) -> Tensor:
        return measures * self._reachable

    def represent(self, moments: Tensor) -> Tensor:
        return self._inverse * moments

    def data_norm(self, moments: Tensor) -> Tensor:
        norms = (self._inverse * moments.square()).sum(0).sqrt()
        return norms.masked_fill((moments[~self._visited] != 0).any(0), math.inf)

    def sup_norm(self, moments: Tensor) -> float:
        return float(moments.abs().sum(0).max())


class LinearSpan:
    """The span of `features [N, d]` on the reachable pairs."""

    def __init__(self, occupancy: Tensor, reachable: Tensor, features: Tensor) -> None:
        self._occupancy, self._features = occupancy[:, None], features * reachable[:, None]
        # The rank comes from the unweighted features, so that a rare pair is not mistaken for an unseen one.
        self._seen = _thin_svd(self._features[occupancy > 0])[2]
        self.dimension = self._seen.shape[1]
        triangle = torch.linalg.qr(self._occupancy.sqrt() * self._features @ self._seen).R
        self._whitening = torch.linalg.solve_triangular(triangle, self._seen, upper=True, left=False)
        self.leverage = float(self.data_norm(self._features.T).max() ** 2)

    def moments(self, measures: Tensor) -> Tensor:
        return self._features.T @ measures

    def represent(self, moments: Tensor) -> Tensor:
        return (self._features @ self._whitening) @ (self._whitening.T @ moments)

    def data_norm(self, moments: Tensor) -> Tensor:
        unseen = (moments - self._seen @ (self._seen.T @ moments)).norm(dim=0)
        norms = (self._whitening.T @ moments).norm(dim=0)
        return norms.masked_fill(unseen > _OUTSIDE * moments.norm(dim=0).max(), math.inf)

    def sup_norm(self, moments: Tensor) -> float:
        basis, scales, directions = _thin_svd(self._features)
        objectives = (directions.T @ moments) / scales[:, None]
        # The total variation of any measure with these moments bounds a column, so most need no linear program.
        ceilings = (basis @ objectives).abs().sum(0)
        weighted = (self._occupancy * self.represent(moments)).abs().sum(0)
        ceilings = torch.where(self.data_norm(moments).isfinite(), ceilings.minimum(weighted), ceilings)
        faces, best = torch.cat([basis, -basis]).numpy(), 0.0
        for column in ceilings.argsort(descending=True).tolist():
            if ceilings[column] <= best * (1 + _OUTSIDE):
                break
            objective = objectives[:, column] / objectives[:, column].norm()
            solution = optimize.linprog(-objective.numpy(), faces, [1.0] * len(faces), bounds=(None, None))
            if not solution.success:
                raise ArithmeticError(f"The linear program for the stability failed: {solution.message}")
            best = max(best, float((torch.from_numpy(solution.x) @ objectives).abs().max()))
        return best


def _thin_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V with `matrix = U diag(s) Vᵀ`, without the directions of rounding error."""
    left, scales, right = torch.linalg.svd(matrix, full_matrices=False)
    kept = scales > scales[:1] * max(matrix.shape) * torch.finfo(matrix.dtype).eps
    return left[:, kept], scales[kept], right[kept].T
