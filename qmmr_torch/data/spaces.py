"""What an observation or an action may be, and the nesting of observations with several parts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor

from qmmr_torch.errors import InputError

MAX_CATEGORIES = 1_000_000


@dataclass(frozen=True)
class Space:
    """One array of an observation, or the action.

    Attributes:
        shape: of one item; () for a scalar.
        counts: () if all entries are real numbers; else each flattened entry's number of categories, 0 for a real one.
        starts: each entry's first code; zeros if left out.
        low, high: the flattened bounds of a continuous action, if known. Logged actions may lie outside them.
        image: whether the item is pixels, [H, W], [H, W, C] or [C, H, W].
        inferred: whether the counts were read off logged codes, so that categories never logged may be missing.
    """

    shape: tuple[int, ...]
    counts: tuple[int, ...] = ()
    starts: tuple[int, ...] = ()
    low: tuple[float, ...] | None = None
    high: tuple[float, ...] | None = None
    image: bool = False
    inferred: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        # Plain tuples of plain numbers make spaces comparable, hashable and storable, whatever they were built from.
        counts = self.counts if any(self.counts) else ()
        starts = self.starts if len(self.starts) and len(counts) else (0,) * len(counts)
        for name, whole in (("shape", self.shape), ("counts", counts), ("starts", starts)):
            object.__setattr__(self, name, tuple(map(int, whole)))
        for name, bound in (("low", self.low), ("high", self.high)):
            object.__setattr__(self, name, None if bound is None else tuple(map(float, bound)))
        for name in ("counts", "starts", "low", "high"):
            entries = getattr(self, name)
            if entries and len(entries) != self.size:
                raise InputError(f"A space of shape {self.shape} needs {self.size} {name}, but has {len(entries)}.")
        if min((*self.shape, *self.counts), default=0) < 0:
            raise InputError(f"A space's shape and counts cannot be negative: {self.shape} and {self.counts}.")
        if max(self.counts, default=0) > MAX_CATEGORIES:
            raise InputError(
                f"A category with {max(self.counts):,} values is past the limit of {MAX_CATEGORIES:,}. "
                "If these are quantities, give them as floats or with a Box space; if codes, renumber them from 0."
            )

    @property
    def size(self) -> int:
        """The number of entries in one item."""
        return math.prod(self.shape)

    @property
    def choices(self) -> int | None:
        """The number of different items, or None if any entry is a real number."""
        return math.prod(self.counts) if self.counts and all(self.counts) else None

    def index(self, values: Tensor) -> Tensor:
        """Number items in row-major order: [B, *shape] codes as logged -> [B] int64 in range(choices)."""
        strides, starts = self._radix(values.device)
        return ((values.reshape(len(values), self.size).long() - starts) * strides).sum(1)

    def enumerate(self, device: torch.device | str) -> Tensor:
        """List every item, [choices, *shape] int64: the inverse of `index`."""
        return self.item(torch.arange(math.prod(self.counts), dtype=torch.int64, device=device))

    def item(self, indices: Tensor) -> Tensor:
        """Turn [B] indices in range(choices) into [B, *shape] codes as logged."""
        strides, starts = self._radix(indices.device)
        counts = torch.tensor(self.counts, dtype=torch.int64, device=indices.device)
        return (indices[:, None] // strides % counts + starts).reshape(len(indices), *self.shape)

    def _radix(self, device: torch.device) -> Tensor:
        if self.choices is None or self.choices >= 2**63:
            raise InputError("Only a space of categories with fewer than 2**63 combinations can be numbered.")
        strides = tuple(math.prod(self.counts[entry + 1 :]) for entry in range(self.size))
        return torch.tensor((strides, self.starts), dtype=torch.int64, device=device)


Observations: TypeAlias = "Tensor | dict[str, Observations] | tuple[Observations, ...]"
Layout: TypeAlias = "Space | dict[str, Layout] | tuple[Layout, ...]"


def named_leaves(tree: Any, name: str) -> list[tuple[str, Any]]:
    """List the leaves as `leaves` does, each with its path, such as observations['goal'][0]."""
    if not isinstance(tree, dict | tuple):
        return [(name, tree)]
    keys = sorted(tree) if isinstance(tree, dict) else range(len(tree))
    return [leaf for key in keys for leaf in named_leaves(tree[key], f"{name}[{key!r}]")]


def leaves(tree: Any) -> list[Any]:
    """List the tensors of observations, or the spaces of a layout: tuples in order, dicts by sorted key."""
    return [leaf for _, leaf in named_leaves(tree, "")]


def map_leaves(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to each leaf in the order of `leaves`, along with the matching leaves of `others`."""
    if isinstance(tree, dict):
        return {key: map_leaves(function, tree[key], *(other[key] for other in others)) for key in sorted(tree)}
    if isinstance(tree, tuple):
        return tuple(map_leaves(function, *parts) for parts in zip(tree, *others, strict=True))
    return function(tree, *others)
