"""Observations as the named columns that they were read from, whether or not they are logged rows."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.readers.names import mapping, words
from qmmr_torch.data.reading import Column, Reading
from qmmr_torch.data.spaces import Layout, Space, named_leaves
from qmmr_torch.errors import InputError

LONG_LABEL = 100
WHOLE_NAMES = ("observation", "observations", "obs")


class Columns(dict[str, Any]):
    """Arrays by name. Like `load`, it overlooks letter case and spacing, and also a prefix such as obs_."""

    def __missing__(self, key: Any) -> Any:
        wanted = words(str(key))
        found = [name for name in self if words(name) == wanted]
        found = found or [name for name in self if _without_prefix(words(name)) == _without_prefix(wanted)]
        found = found or [name for name in self if wanted in WHOLE_NAMES and len(self) == 1]
        if len(found) != 1:
            raise InputError(
                f"The policy asks for the column {key!r}, but the observation has {list(self)[:30]}. If the logs have "
                f"it, make it part of the observation: {mapping(observation=...)}."
            )
        return self[found[0]]

    def get(self, key: Any, default: Any = None) -> Any:
        with suppress(InputError):
            return self[key]
        return default


def labels_of(column: Column, categories: Mapping[str, list[str]]) -> list[str] | None:
    """A column's labels in the order of their codes, or None if its numbers stand for themselves."""
    return list(column.words) or categories.get(column.name.strip())


def columns_by_name(layout: Layout, reading: Reading, categories: Mapping[str, list[str]]) -> Callable[[Any], Columns]:
    """A function from a batch of observations, as NumPy arrays, to their columns."""
    columns = reading.of("observation")
    if not isinstance(layout, Space):
        texts = {key: np.array(labels) for key, labels in categories.items()}
        return lambda parts: Columns(
            (key, _looked_up(part, texts[key]) if key in texts else part) for key, part in _parts(parts, "")
        )
    if sum(column.size for column in columns) != layout.size:
        return lambda values: Columns(observation=values)
    lookups = [_lookup(column, labels_of(column, categories)) for column in columns]

    def named(values: np.ndarray) -> Columns:
        flat, first, found = values.reshape(len(values), layout.size), 0, Columns()
        for column, lookup in zip(columns, lookups, strict=True):
            cells = flat[:, first : first + column.size].reshape(len(flat), *column.shape)
            found[column.name.strip()] = _as_written(cells, column) if lookup is None else _looked_up(cells, lookup)
            first += column.size
        return found

    return named


def entry_names(layout: Layout, reading: Reading) -> list[str]:
    """A name for each entry of a flattened observation."""
    columns = reading.of("observation")
    if isinstance(layout, Space) and sum(column.size for column in columns) == layout.size:
        sizes = [(column.name.strip(), column.size) for column in columns]
    else:
        sizes = [(path, space.size) for path, space in named_leaves(layout, "observation")]
    return [f"{name}[{entry}]" if size > 1 else name for name, size in sizes for entry in range(size)]


def as_logged(actions: Tensor, space: Space, reading: Reading, categories: Mapping[str, list[str]]) -> Tensor:
    """A batch of the reader's codes as the logs wrote them. A code past the logged ones gives a number past theirs."""
    columns = reading.of("action")
    if columns and columns[0].kind == "one-hot rows":
        return (actions[..., None] == space.enumerate(actions.device)).float()
    if all(column.kind != "numbered labels" for column in columns):
        return actions
    entries = list(actions.reshape(-1, space.size).unbind(1))
    for entry, column in zip(np.cumsum([0, *(column.size for column in columns)]), columns, strict=False):
        if column.kind == "numbered labels":
            logged = [int(label) for label in categories[column.name.strip()]]
            lookup = torch.tensor([*logged, logged[-1] + 1], dtype=torch.int64, device=actions.device)
            entries[entry] = lookup[entries[entry].long().clamp(max=len(logged))]
    return torch.stack(entries, 1).reshape(actions.shape)


def _without_prefix(name: str) -> str:
    prefix, _, rest = name.partition("_")
    return rest if prefix in WHOLE_NAMES else name


def _parts(tree: Any, name: str) -> list[tuple[str, np.ndarray]]:
    if isinstance(tree, tuple):
        tree, name = dict(enumerate(tree)), name or "observation"
    if not isinstance(tree, dict):
        return [(name, tree)]
    return [leaf for key, part in tree.items() for leaf in _parts(part, f"{name}_{key}" if name else key)]


def _lookup(column: Column, labels: list[str] | None) -> np.ndarray | None:
    if labels is None:
        return None
    if column.kind == "numbered labels":
        return np.array([int(label) if label else np.nan for label in labels])
    # Text of a fixed width would take the room of the longest label in every row.
    return np.array(labels, object if max(map(len, labels)) > LONG_LABEL else None)


def _looked_up(codes: np.ndarray, lookup: np.ndarray) -> np.ndarray:
    """A model's imagined state may hold a code that is not whole, or past the last: it gets the nearest label."""
    labels = lookup[np.rint(np.nan_to_num(codes)).astype(np.int64).clip(0, len(lookup) - 1)]
    return np.where(np.isnan(codes), "", labels) if np.isnan(codes).any() and lookup.dtype.kind == "U" else labels


def _as_written(cells: np.ndarray, column: Column) -> np.ndarray:
    if column.kind not in ("true or false", "whole numbers") or not np.isfinite(cells).all():
        return cells
    if column.kind == "true or false":
        return cells > 0.5
    return np.rint(cells).astype(np.int64) if cells.dtype.kind == "f" else cells
