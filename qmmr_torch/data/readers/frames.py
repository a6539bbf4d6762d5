"""Data frames: pandas', and anything that pyarrow can hold. A column of dicts gives one column for each key."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.packed import is_packed, unpack
from qmmr_torch.data.readers.records import flattened, key_name
from qmmr_torch.data.readers.table import Table


def frame_table(frame: Any, options: Options) -> Table:
    """Read a pandas, pyarrow or polars frame. Named index levels count as columns."""
    if not hasattr(frame, "iloc"):
        arrow = pa.table(frame.to_arrow() if hasattr(frame, "to_arrow") else frame)
        columns = [
            part
            for name, column in zip(arrow.schema.names, arrow.columns, strict=True)
            for part in fields_of(name, column)
        ]
        sources = [*columns, *stored_ranges(arrow.schema, arrow.num_rows).items()]
        return _table(sources, arrow.num_rows, arrow_cells, groups_in(arrow.schema), options)
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    sources, groups = [], []
    for name, column in frame.items():
        first = (
            next((cell for cell in column.iloc[:100] if isinstance(cell, Mapping)), None)
            if column.dtype.kind in "OV"
            else None
        )
        if first is None:
            sources.append((key_name(name), column))
            continue
        groups.append(key_name(name))
        rows = [flattened(cell, f"{key_name(name)}_") if isinstance(cell, Mapping) else {} for cell in column]
        sources += [(key, [row.get(key) for row in rows]) for key in dict.fromkeys(key for row in rows for key in row)]
    return _table(sources, len(frame), _pandas_cells, groups, options)


def fields_of(name: str, column: Any) -> list[tuple[str, Any]]:
    """A column under its name, or the fields of a struct under theirs. `column` may be a type, for the names alone."""
    kind = column if isinstance(column, pa.DataType) else column.type
    if not pa.types.is_struct(kind):
        return [(name, column)]
    parts = [each.type for each in kind] if column is kind else column.flatten()
    return [leaf for each, part in zip(kind, parts, strict=True) for leaf in fields_of(f"{name}_{each.name}", part)]


def groups_in(schema: pa.Schema) -> list[str]:
    """The names of the structs."""
    return [each.name for each in schema if pa.types.is_struct(each.type)]


def stored_ranges(schema: pa.Schema, rows: int) -> dict[str, np.ndarray]:
    """pandas keeps a named index that counts evenly in the metadata alone."""
    indexes = [each for each in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(each, dict)]
    ranges = {each["name"]: range(each["start"], each["stop"], each["step"]) for each in indexes if each["name"]}
    fitting = {str(name): each for name, each in ranges.items() if len(each) == rows and name not in schema.names}
    return {name: np.arange(each.start, each.stop, each.step) for name, each in fitting.items()}


def arrow_cells(column: Any) -> Any:
    """Numbers, and lists of them that have one shape, as a NumPy array. Text and times stay as they are."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    kind = column.type
    own = getattr(kind.value_type if pa.types.is_dictionary(kind) else kind, "extension_name", "")
    if own.startswith("pandas."):
        values = (
            pa.chunked_array([chunk.dictionary_decode() for chunk in column.chunks])
            if pa.types.is_dictionary(kind)
            else column
        )
        return _pandas_cells(values.to_pandas())
    if own == "arrow.uuid":
        return column.to_pylist()
    if isinstance(kind, pa.BaseExtensionType):
        cells = arrow_cells(pa.chunked_array([chunk.storage for chunk in column.chunks], kind.storage_type))
        return (
            cells.reshape(len(cells), *kind.shape)
            if isinstance(cells, np.ndarray) and hasattr(kind, "shape")
            else cells
        )
    if pa.types.is_dictionary(kind) and not _is_text(kind.value_type):
        return arrow_cells(column.cast(kind.value_type))
    if (
        pa.types.is_integer(kind)
        or pa.types.is_floating(kind)
        or pa.types.is_boolean(kind)
        or pa.types.is_decimal(kind)
    ):
        if column.null_count:
            return np.ma.masked_array(column.cast(pa.float64(), safe=False).to_numpy(), column.is_null().to_numpy())
        return (column.cast(pa.string()).cast(pa.float64()) if pa.types.is_decimal(kind) else column).to_numpy()
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return _stacked(column)
    if pa.types.is_temporal(kind) or pa.types.is_dictionary(kind) or _is_text(kind):
        return _unpacked(column.to_pylist()) if len(column) and is_packed(column[0].as_py()) else column
    return column.cast(pa.large_string()) if str(kind) == "string_view" else column.to_pylist()


def _table(sources: list[tuple[str, Any]], rows: int, convert: Any, groups: list[str], options: Options) -> Table:
    names = [name for name, _ in sources]
    return Table(
        names, rows, lambda name: convert(sources[names.index(name)][1]), decimal=options.decimal, groups=groups
    )


def _pandas_cells(column: Any) -> Any:
    if isinstance(column, list):
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    if column.dtype != object and not _is_pandas_own(column.dtype):
        with suppress(pa.ArrowException):
            array = pa.array(column)
            return arrow_cells(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))
    return _unpacked(column.astype(object).where(column.notna(), None).tolist())


def _is_pandas_own(kind: Any) -> bool:
    """Intervals and periods, also as categories. pyarrow would give their storage, and not what they print as."""
    categories = getattr(kind, "categories", None)
    return str(kind if categories is None else categories.dtype).startswith(("interval", "period"))


def _unpacked(cells: list[Any]) -> list[Any]:
    return [unpack(cell) if is_packed(cell) else cell for cell in cells] if cells and is_packed(cells[0]) else cells


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _stacked(column: pa.ChunkedArray) -> Any:
    lists = column.combine_chunks()
    entries = arrow_cells(pa.chunked_array([lists.flatten()]))
    if isinstance(entries, pa.ChunkedArray):
        return [["text"]] * len(column)  # refused as no list of numbers, without repeating a long text in every row
    widths = lists.value_lengths().to_numpy(zero_copy_only=False)
    if lists.null_count or not isinstance(entries, np.ndarray) or not len(lists) or widths.min() != widths.max():
        return column.to_pylist()
    entries = entries.filled(math.nan) if isinstance(entries, np.ma.MaskedArray) else entries
    return entries.reshape(len(lists), int(widths[0]), *entries.shape[1:])
