"""A level's feature matrices: Φ [k, d] at the logged pairs, and Φ_π [m, d] averaged over the target's actions.

Weights and coefficients are C columns. Every sum over rows covers all processes and is divided by n.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Level

Rows: TypeAlias = slice | Tensor

_BLOCK_ENTRIES, _LEAST_BLOCK_ROWS = 2**19, 256
_KEPT_LOGGED_BYTES = 5 * 2**28
_KEPT_EXPECTED_BYTES = 2**28  # these are used less often


class Features(ABC):
    """`size` is d, `rows` is this process's k, and `memo` holds the d × d results that are worth keeping.

    An `emphasis` [k] says how much each pair counts in the mean and the Gram matrix, and so in the preconditioner. It
    is the level's sample weights, unless the features are `focused`.
    """

    def __init__(self, level: Level, size: int, dtype: torch.dtype, pairs: Tensor | None = None) -> None:
        """`pairs` are the level's logged pairs that these features cover, if not all."""
        self.level, self.size, self.dtype, self._pairs = level, size, dtype, pairs
        self.rows = len(level.actions if pairs is None else pairs)
        self.memo: dict[Any, Any] = {}
        self.emphasis, self.focused = level.sample_weights, False
        if pairs is not None and self.emphasis is not None:
            self.emphasis = self.emphasis[pairs]

    @abstractmethod
    def logged(self, weights: Tensor) -> Tensor:
        """Φᵀw / n: [k, C] -> [d, C]."""

    @abstractmethod
    def expected(self, weights: Tensor) -> Tensor:
        """Φ_πᵀw / n: [m, C] -> [d, C]."""

    @abstractmethod
    def at_logged(self, coefficients: Tensor) -> Tensor:
        """f(s, a): [d, C] -> [k, C]."""

    @abstractmethod
    def at_target(self, coefficients: Tensor) -> Tensor:
        """f(s, π): [d, C] -> [m, C]."""

    @abstractmethod
    def select(self, rows: Tensor) -> "Features":
        """The features of some of the logged pairs."""

    def focus(self, emphasis: Tensor) -> None:
        """Emphasize the pairs that the last level weighted. Call this before anything is computed."""
        self.emphasis, self.focused = emphasis, True

    def _among(self, rows: Tensor) -> Tensor:
        return rows if self._pairs is None else self._pairs[rows]

    def emphasized(self, values: Tensor) -> Tensor:
        """[k, C] values, each row times its emphasis."""
        return values if self.emphasis is None else values * self.emphasis[:, None]

    @cached_property
    def share(self) -> float | Tensor:
        """k / n, with each pair counted by its emphasis."""
        if self.emphasis is not None:
            return self.level.mean(self.emphasis).clamp(min=torch.finfo(torch.float32).tiny)
        rows = self.level.size if self._pairs is None else self.level.group.count(self.rows)
        return max(rows, 1) / self.level.count

    @property
    def mean(self) -> Tensor:
        """[d], the features' mean over the logged pairs."""
        if "mean" not in self.memo:
            counts = self.level.zeros(self.rows) + 1 if self.emphasis is None else self.emphasis
            self.memo["mean"] = self.logged(counts[:, None])[:, 0].detach() / self.share
        return self.memo["mean"]


class Dense(Features):
    """Features given block by block, so that no matrix with n rows need fit in memory.

    `logged_block(rows)` and `expected_block(rows)` return [rows, d].
    """

    def __init__(
        self,
        level: Level,
        size: int,
        dtype: torch.dtype,
        logged_block: Callable[[Rows], Tensor],
        expected_block: Callable[[Rows], Tensor],
        pairs: Tensor | None = None,
    ) -> None:
        super().__init__(level, size, dtype, pairs)
        self.logged_block, self.expected_block = logged_block, expected_block
        row_bytes, states = size * dtype.itemsize, len(level.owners)
        self._logged = _Blocks(logged_block, self.rows, size, self.rows * row_bytes <= _KEPT_LOGGED_BYTES)
        self._expected = _Blocks(expected_block, states, size, states * row_bytes <= _KEPT_EXPECTED_BYTES)

    def logged(self, weights: Tensor) -> Tensor:
        return self._moments(self._logged, weights)

    def expected(self, weights: Tensor) -> Tensor:
        return self._moments(self._expected, weights)

    def at_logged(self, coefficients: Tensor) -> Tensor:
        return self._values(self._logged, coefficients)

    def at_target(self, coefficients: Tensor) -> Tensor:
        return self._values(self._expected, coefficients)

    def select(self, rows: Tensor) -> "Dense":
        return Dense(
            self.level,
            self.size,
            self.dtype,
            lambda part: self.take(rows[part]),
            self.expected_block,
            self._among(rows),
        )

    def take(self, rows: Rows) -> Tensor:
        """[rows, d], some rows of Φ."""
        return self.logged_block(rows) if (whole := self._logged.whole) is None else whole[rows]

    @property
    def covariance(self) -> Tensor:
        """[d, d], the Gram matrix (Φ − mean)ᵀ(Φ − mean) / n. Centering first keeps float32 products accurate."""
        if "covariance" not in self.memo:
            mean = self.mean.to(self.dtype)
            roots = None if self.emphasis is None else self.emphasis.sqrt().to(self.dtype)[:, None]
            centered = (
                block - mean if roots is None else (block - mean).mul_(roots[rows]) for rows, block in self._logged
            )
            self.memo["covariance"] = self._mean(map(_gram, centered))
        return self.memo["covariance"]

    def extended(self, logged: Tensor, expected: Tensor) -> "Dense":
        """These features followed by a few given columns, [k, C] and [m, C]. Call this before anything is computed."""
        logged, expected = logged.to(self.dtype), expected.to(self.dtype)
        longer = Dense(
            self.level,
            self.size + logged.shape[1],
            self.dtype,
            lambda rows: torch.cat([self.logged_block(rows), logged[rows]], 1),
            lambda rows: torch.cat([self.expected_block(rows), expected[rows]], 1),
        )
        longer.emphasis, longer.focused = self.emphasis, self.focused
        return longer

    def beside(self, other: "Dense") -> "Dense":
        """These features followed by `other`'s, with no product computed twice."""
        return _Joined(self, other)

    def _moments(self, blocks: "_Blocks", weights: Tensor) -> Tensor:
        columns = weights.T.to(self.dtype)
        if (whole := blocks.whole) is not None:
            return self.level.total((columns @ whole).to(self.level.wide)).T / self.level.count
        return self._mean(columns[:, rows] @ block for rows, block in blocks).T

    def _values(self, blocks: "_Blocks", coefficients: Tensor) -> Tensor:
        columns = coefficients.to(self.dtype)
        return _joined([block @ columns for _, block in blocks]).to(coefficients.dtype)

    def _mean(self, sums: Iterable[Tensor]) -> Tensor:
        parts = (part.to(self.level.wide) for part in sums)
        return self.level.total(sum(parts, next(parts))) / self.level.count


class _Joined(Dense):
    def __init__(self, first: Dense, second: Dense) -> None:
        super().__init__(
            first.level,
            first.size + second.size,
            first.dtype,
            lambda rows: torch.cat([first.take(rows), second.take(rows)], -1),
            lambda rows: torch.cat([first.expected_block(rows), second.expected_block(rows)], -1),
        )
        self._first, self._second = first, second
        self.emphasis = second.emphasis = first.emphasis
        self.focused = first.focused
        # A small matrix is copied into one, since each product with it then takes half the operations.
        self._copied = len(self._logged.slices) == 1

    def logged(self, weights: Tensor) -> Tensor:
        if self._copied:
            return super().logged(weights)
        return torch.cat([self._first.logged(weights), self._second.logged(weights)])

    def expected(self, weights: Tensor) -> Tensor:
        return torch.cat([self._first.expected(weights), self._second.expected(weights)])

    def at_logged(self, coefficients: Tensor) -> Tensor:
        if self._copied:
            return super().at_logged(coefficients)
        first, second = coefficients.split([self._first.size, self._second.size])
        return self._first.at_logged(first) + self._second.at_logged(second)

    @cached_property
    def share(self) -> float | Tensor:
        return self._first.share

    @property
    def mean(self) -> Tensor:
        return torch.cat([self._first.mean, self._second.mean])

    @property
    def covariance(self) -> Tensor:
        if "covariance" not in self.memo:
            first, second = self._first, self._second
            centered = self.emphasized(_joined([block for _, block in second._logged]) - second.mean)
            cross = first.logged(centered) - first.mean[:, None] * self._mean([centered.sum(0)])
            top, bottom = torch.cat([first.covariance, cross], 1), torch.cat([cross.T, second.covariance], 1)
            self.memo["covariance"] = torch.cat([top, bottom])
        return self.memo["covariance"]


class _Blocks:
    """A matrix in blocks of rows, computed once if it may be kept and else at every pass."""

    def __init__(self, compute: Callable[[Rows], Tensor], rows: int, width: int, keep: bool) -> None:
        height = max(_LEAST_BLOCK_ROWS, _BLOCK_ENTRIES // max(width, 1))
        self.slices = [slice(first, min(first + height, rows)) for first in range(0, max(rows, 1), height)]
        self.kept: list[tuple[slice, Tensor]] = []
        self.whole: Tensor | None = None  # once it has been computed, if it is one block
        self._compute, self._keep = compute, keep

    def __iter__(self) -> Any:
        blocks = ((rows, self._compute(rows)) for rows in self.slices)
        if self._keep and not self.kept:
            self.kept = list(blocks)
            self.whole = self.kept[0][1] if len(self.kept) == 1 else None
        return iter(self.kept) if self._keep else blocks


def _joined(blocks: list[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


def _gram(block: Tensor) -> Tensor:
    """blockᵀ block, without the lower left quarter's products, which symmetry gives."""
    if block.requires_grad and torch.is_grad_enabled():
        return _Gram.apply(block)
    if block.shape[1] < 192 or len(block) < 512:
        return block.T @ block
    half = block.shape[1] // 32 * 16
    top = block[:, :half].T @ block
    return torch.cat([top, torch.cat([top[:, half:].T, _gram(block[:, half:])], 1)])


class _Gram(torch.autograd.Function):
    """Both factors are one matrix, so the gradient takes one product where autograd takes two."""

    @staticmethod
    def forward(context: Any, block: Tensor) -> Tensor:
        context.save_for_backward(block)
        return _gram(block)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return context.saved_tensors[0] @ (gradient + gradient.T)
