"""(G + λI)⁻¹ for a level's Gram matrix G: the weights' preconditioner, and the critic's regression."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from qmmr_torch.discriminators.cells import Cells
from qmmr_torch.discriminators.features import Dense, Features


class Ridge(ABC):
    """If `centered`, the constant function joins the features free of penalty, and G is their covariance."""

    shift: Tensor  # [d or 1, 1], what `solve` adds to G's diagonal

    def __init__(self, features: Features, penalty: float | Tensor, centered: bool) -> None:
        self.features, self.penalty, self.centered = features, penalty, centered
        self.mean = features.mean[:, None] if centered else features.level.zeros(features.size, 1)
        self._per_mass = features.share**-1 if centered else 0.0

    @abstractmethod
    def solve(self, moments: Tensor) -> Tensor:
        """(G + λI)⁻¹ moments, by pseudo-inverse at λ = 0: [d, C] -> [d, C]."""

    @abstractmethod
    def apply(self, coefficients: Tensor) -> Tensor:
        """G coefficients."""

    @abstractmethod
    def leverage(self, rows: Tensor) -> Tensor:
        """How much of each of these logged pairs' fitted values comes from the pair itself."""

    @abstractmethod
    def log_determinant(self) -> Tensor:
        """log det(I + G / λ)."""

    def represent(self, moments: Tensor, mass: Tensor, steps: int = 1) -> tuple[Tensor, Tensor]:
        """θ and c for which the vector v = Φθ + c has Φᵀv / n near `moments` and, if centered, Σv / n = `mass`.

        Each further step solves again for what the penalty left unmatched.
        """
        coefficients = self._refined(moments.addcmul(self.mean, mass, value=-1), steps)
        return coefficients, self._constant(coefficients, mass * self._per_mass)

    def vector(self, moments: Tensor, mass: Tensor, steps: int = 1) -> Tensor:
        """That vector, [k, C], with each pair's emphasis."""
        coefficients, constant = self.represent(moments, mass, steps)
        return self.features.emphasized(self.features.at_logged(coefficients) + constant)

    def regress(self, targets: Tensor, steps: int = 1) -> tuple[Tensor, Tensor]:
        """θ and c of the regression of [k, C] targets."""
        features = self.features
        # The mean is taken out first, for float32's sake.
        mean = features.level.mean(features.emphasized(targets)) * self._per_mass
        coefficients = self._refined(features.logged(features.emphasized(targets - mean)), steps)
        return coefficients, self._constant(coefficients, mean)

    def _refined(self, moments: Tensor, steps: int) -> Tensor:
        """θ + solve(moments − Gθ) is solve(moments + shift · θ), which needs no product with G."""
        coefficients = self.solve(moments)
        for _ in range(steps - 1):
            coefficients = self.solve(moments.addcmul(self.shift, coefficients))
        return coefficients

    def _constant(self, coefficients: Tensor, mean: Tensor) -> Tensor:
        """The c that gives Φθ + c this mean."""
        return mean.addmv(coefficients.T, self.mean[:, 0], alpha=-1)


def ridge(features: Features, penalty: float | Tensor, centered: bool = True) -> Ridge:
    """Factor G + λI, once for each number λ."""
    if isinstance(features, Cells):
        return _Diagonal(features, penalty, centered)
    assert isinstance(features, Dense)
    return _Cholesky(features, penalty, centered)


def spread(features: Features) -> Tensor:
    """The features' total mean square about their mean, or 1 if they are constant: the natural unit of a penalty."""
    total = features.covariance.trace() if isinstance(features, Dense) else features.mean.sum() * features.share
    size = features.mean.square().sum() * features.share
    return torch.where(total > 1e-12 * size, total, torch.where(size > 0, size, 1.0))


def gram(features: Dense, centered: bool) -> Tensor:
    """[d, d]: ΦᵀΦ / n, about the mean if `centered`."""
    return features.covariance if centered else features.covariance.addr(features.mean * features.share, features.mean)


def cholesky(grams: Tensor, penalty: float | Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The factors of [..., d, d] matrices of products in `dtype`, and [..., d, 1] what was added to their diagonals."""
    shift, shifted = _shift(grams, penalty, dtype), grams.clone()
    shifted.diagonal(0, -2, -1).add_(shift)
    factor, failed = torch.linalg.cholesky_ex(shifted)
    factor.diagonal(0, -2, -1).masked_fill_(failed[..., None] > 0, torch.nan)
    return factor, shift[..., None]


def _shift(grams: Tensor, penalty: float | Tensor, dtype: torch.dtype) -> Tensor:
    return grams.diagonal(0, -2, -1) * _rounding(dtype) + penalty


def _rounding(dtype: torch.dtype) -> float:
    """Rounding in the products can make G indefinite by about this share of its diagonal."""
    return 100 * torch.finfo(dtype).eps


class _Cholesky(Ridge):
    """The tuning differentiates `solve` and `log_determinant`. Their slopes in G are written out, since autograd's way
    through the factorization takes three times the products.
    """

    features: Dense

    def __init__(self, features: Dense, penalty: float | Tensor, centered: bool) -> None:
        super().__init__(features, penalty, centered)
        self._gram, self._singular = gram(features, centered), not isinstance(penalty, Tensor) and penalty == 0
        key = None if isinstance(penalty, Tensor) else (penalty, centered)
        factored = features.memo.get(key) or self._factorize()
        self._factor: Tensor = factored[0]
        self.shift = factored[1]
        if key:
            features.memo[key] = factored

    def _factorize(self) -> tuple[Tensor, Tensor]:
        if self._singular:
            return _pseudo_inverse_root(self._gram, _rounding(self.features.dtype)), self._gram.new_zeros(1, 1)
        with torch.no_grad():
            factor, shift = cholesky(self._gram, self.penalty, self.features.dtype)
        if torch.is_grad_enabled():
            shift = _shift(self._gram, self.penalty, self.features.dtype)[:, None]
        return factor, shift

    def solve(self, moments: Tensor) -> Tensor:
        if self._singular:
            return self._factor @ (self._factor.T @ moments)
        if not self.shift.requires_grad:
            return self._solved(moments)
        # One more step of refinement changes no value, and has the solution's derivative.
        found = self._solved(moments.detach())
        return found + self._solved(moments - self._gram @ found - self.shift * found)

    def _solved(self, moments: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, moments, upper=False)
        return torch.linalg.solve_triangular(self._factor.T, half, upper=True)

    def apply(self, coefficients: Tensor) -> Tensor:
        return self._gram @ coefficients

    def leverage(self, rows: Tensor) -> Tensor:
        dtype = self.features.dtype
        block = self.features.take(rows) - self.mean.T.to(dtype)
        whitened = torch.linalg.solve_triangular(self._factor.T.to(dtype), block, upper=True, left=False)
        leverage = (whitened.square().sum(1) + self._per_mass) / self.features.level.count
        return leverage if self.features.emphasis is None else leverage * self.features.emphasis[rows]

    def log_determinant(self) -> Tensor:
        value = (self._factor.diagonal().square() / self.penalty).log().sum()
        if not self.shift.requires_grad:
            return value
        # A failed factor has NaN on its diagonal, which the inverse passes on.
        inverse = torch.cholesky_inverse(self._factor)
        linear = (inverse * self._gram).sum() + inverse.diagonal() @ self.shift[:, 0]
        return value + (linear - linear.detach())


def _pseudo_inverse_root(matrix: Tensor, rounding: float) -> Tensor:
    """R with R Rᵀ = matrix⁺. The rank is judged at a unit diagonal, so that the features' units do not decide it."""
    diagonal = matrix.diagonal()
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 1.0)[:, None]
    values, vectors = torch.linalg.eigh(matrix * scale * scale.T)
    nulls = int((values <= rounding * values[-1]).sum())
    root = scale * vectors[:, nulls:] * values[nulls:].rsqrt()
    if nulls:
        null_space = torch.linalg.qr(scale * vectors[:, :nulls]).Q
        root = root - null_space @ (null_space.T @ root)
    return root


class _Diagonal(Ridge):
    """G = diag(shares) − share · mean meanᵀ."""

    features: Cells

    def __init__(self, features: Cells, penalty: float | Tensor, centered: bool) -> None:
        super().__init__(features, penalty, centered)
        self._shares, self.shift = features.mean[:, None] * features.share, features.level.zeros(1, 1) + penalty
        self._inverse = torch.where(self._shares + penalty > 0, 1 / (self._shares + penalty), 0.0)
        # The Sherman-Morrison denominator, in a form that does not cancel when the penalty is small.
        self._rest = (self.mean * self._inverse * penalty).sum() + (features.rows == 0 or not centered)

    def solve(self, moments: Tensor) -> Tensor:
        scaled = self._inverse * self.mean
        return self._inverse * moments + scaled * self.features.share * (scaled * moments).sum(0) / self._rest

    def apply(self, coefficients: Tensor) -> Tensor:
        return self._shares * (coefficients - (self.mean * coefficients).sum(0))

    def leverage(self, rows: Tensor) -> Tensor:
        inverse = self._inverse[self.features.taken[rows], 0]
        shared = self._per_mass * (inverse * self.penalty).square() / self._rest
        leverage = (inverse + shared) / self.features.level.count
        return leverage if self.features.emphasis is None else leverage * self.features.emphasis[rows]

    def log_determinant(self) -> Tensor:
        return (self._shares / self.penalty).log1p().sum() + self._rest.log()
