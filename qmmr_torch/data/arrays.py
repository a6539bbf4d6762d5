"""The arrays and lists that people hand over, as NumPy arrays with one row a step. Nothing is copied without need."""

import warnings
from collections.abc import Iterator, Mapping, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.spaces import Layout, Space
from qmmr_torch.errors import InputError

CHUNK_ENTRIES = 1 << 20


def as_array(values: Any, name: str) -> np.ndarray:
    """View `values` as an array of numbers whose first axis is the rows."""
    if values is None:
        raise InputError(f"{name} is missing: give one value for each step.")
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Fill them in, or remove their episodes.")
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = [from_tensor(row) for row in values]
    try:
        array = np.asarray(from_tensor(values))
        if array.dtype == object:
            array = np.asarray(array.tolist())
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a regular array: every row must have the same shape ({error})") from error
    if array.dtype.kind not in "biuf":
        found = "text" if array.dtype.kind in "US" else f"values of type {array.dtype}"
        raise InputError(f"{name} must hold only real numbers, but holds {found}.")
    if array.ndim == 0:
        raise InputError(f"{name} is the single number {array}, but needs one value for each step.")
    return array


def as_column(values: Any, name: str, rows: int | None = None) -> np.ndarray:
    """View `values` as one number a row; [rows, 1] is accepted."""
    array = as_array(values, name)
    if array.size != len(array):
        raise InputError(f"{name} must have one number a row, but has shape {array.shape}.")
    _check_rows(array, name, len(array) if rows is None else rows)
    return array.reshape(len(array))


def as_flags(values: Any, name: str, rows: int) -> np.ndarray:
    """Read booleans, or zeros and ones."""
    column = as_column(values, name, rows)
    if column.dtype != bool and (wrong := (column != 0) & (column != 1)).any():
        row = wrong.argmax()
        raise InputError(f"{name} must be true or false (1 or 0), but is {column[row]} at row {row}.")
    return column.astype(bool, copy=False)


def arrange(values: Any, layout: "Layout | None", name: str, rows: int) -> Any:
    """Turn observations or actions, given row by row or part by part, into arrays nested and shaped like `layout`."""
    values = by_part(values, layout, name)
    if isinstance(values, Mapping):
        if not values or not all(isinstance(key, str) for key in values):
            raise InputError(f"{name} must have one or more keys, all of them text, but has {list(values)}.")
        if layout is not None and (not isinstance(layout, dict) or set(layout) != set(values)):
            raise InputError(f"{name} has the keys {sorted(values)}, but its space has {_outline(layout)}.")
        return {key: arrange(values[key], layout and layout[key], f"{name}[{key!r}]", rows) for key in sorted(values)}
    if isinstance(values, tuple):
        if isinstance(layout, dict) or (isinstance(layout, tuple) and len(layout) != len(values)):
            raise InputError(f"{name} has {len(values)} parts, but its space has {_outline(layout)}.")
        spaces = layout if isinstance(layout, tuple) else (None,) * len(values)
        parts = tuple(arrange(part, spaces[index], f"{name}[{index}]", rows) for index, part in enumerate(values))
        columns = all(isinstance(part, np.ndarray) and part.size == rows for part in parts)
        if isinstance(layout, tuple) or (layout is None and not (columns and all(map(is_whole, parts)))):
            return parts
        values = np.stack([as_column(part, name) for part in parts], axis=1)
    if isinstance(layout, dict | tuple):
        raise InputError(f"{name} is one array, but its space has {_outline(layout)}.")
    array = as_array(values, name)
    _check_rows(array, name, rows)
    if array.size == 0:
        raise InputError(f"{name} is empty: its shape is {array.shape}.")
    if layout is None:
        return array
    if [side for side in array.shape[1:] if side != 1] != [side for side in layout.shape if side != 1]:
        raise InputError(f"Each row of {name} has shape {array.shape[1:]}, but its space has {_outline(layout)}.")
    return array.reshape(rows, *layout.shape)


def is_whole(array: np.ndarray) -> bool:
    """Whether the array's type is an integer or a boolean one."""
    return array.dtype.kind in "biu"


def chunks(array: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (first row, [rows, entries] block), so that no check needs a temporary as large as the data."""
    rows = max(1, CHUNK_ENTRIES * len(array) // max(1, array.size))
    for first in range(0, len(array), rows):
        block = array[first : first + rows]
        yield first, block.reshape(len(block), -1)


def as_tensor(array: np.ndarray, space: Space | None = None) -> Tensor:
    """Share the array's memory with a CPU tensor, unless its type or strides rule that out. Categories become int64."""
    dtype = array.dtype.newbyteorder("=")
    if (space is not None and space.choices is not None) or (dtype.kind == "u" and dtype.itemsize > 1):
        dtype = np.dtype(np.int64)
    elif dtype.itemsize > 8:
        dtype = np.dtype(np.float64)
    array = array.astype(dtype, copy=False)
    if not array.flags.aligned or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # episodes are never written to
        return torch.from_numpy(array)


def from_tensor(values: Any) -> Any:
    """A tensor as an array, and anything else as it is."""
    if not isinstance(values, Tensor):
        return values
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def rows_as_list(values: Any, steps: int, space: Any) -> Any:
    """zip(*transitions) gives tuples of rows, where a tuple otherwise holds the parts of an observation."""
    if isinstance(values, tuple) and len(values) == steps and not (isinstance(space, Sized) and len(space) == steps):
        return list(values)
    return values


def by_part(values: Any, layout: "Layout | None", name: str) -> Any:
    """Transpose a list of dicts, or of tuples that are not one vector. A tuple of arrays holds parts already."""
    if isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1:
        values = list(values)
    if isinstance(values, tuple) and all(map(np.isscalar, values)):
        values = list(values)
    if not isinstance(values, list) or not values:
        return values
    first = values[0]
    if isinstance(first, Mapping):
        for row, item in enumerate(values):
            if not isinstance(item, Mapping) or item.keys() != first.keys():
                raise InputError(f"Row {row} of {name} does not have the keys of row 0, {list(first)}.")
        return {key: [item[key] for item in values] for key in first}
    if isinstance(first, tuple) and (isinstance(layout, tuple) or not all(map(np.isscalar, first))):
        for row, item in enumerate(values):
            if not isinstance(item, tuple | list) or len(item) != len(first):
                raise InputError(f"Row {row} of {name} does not have the {len(first)} parts of row 0.")
        return tuple(list(part) for part in zip(*values, strict=True))
    return values


def _check_rows(array: np.ndarray, name: str, rows: int) -> None:
    if len(array) != rows:
        raise InputError(f"{name} has {len(array):,} rows, but should have {rows:,}, like the other arrays.")


def _outline(layout: Layout) -> str:
    if isinstance(layout, Space):
        return f"shape {layout.shape}"
    return f"the keys {sorted(layout)}" if isinstance(layout, dict) else f"{len(layout)} parts"
