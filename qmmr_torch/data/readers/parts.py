"""A folder of files that together are one table, as Spark, Dask, Ray and pandas write them."""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers.table import CELL_BYTES, ROW_BYTES, Findings, Table
from qmmr_torch.errors import InputError

NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def files_in(folder: Path) -> list[Path]:
    """The files below a folder, with part.2 before part.10. Writers hide their own records behind _ or a dot."""
    names = [path.relative_to(folder) for path in _below(folder, {folder.resolve()})]
    return [folder / name for name in sorted(names, key=lambda name: by_numbers(name.as_posix()))]


def by_numbers(name: str) -> list[Any]:
    """The key that sorts demo_2 before demo_10."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"(\d+)", name))]


def _below(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Links are followed, as tools for data versions make them, but never into a folder that is read already."""
    for path in sorted(folder.iterdir(), key=lambda path: (path.is_symlink(), path)):
        if path.name.startswith(("_", ".")):
            continue
        if not path.exists():
            raise InputError(f"{path} links to {path.readlink()}, which is not there. Fetch it, or remove the link.")
        if path.is_file():
            yield path
        elif path.is_dir() and path.resolve() not in seen:
            seen.add(path.resolve())
            yield from _below(path, seen)


def joined_parts(folder: Path, paths: list[Path], read: Callable[[Path], Table]) -> Table:
    """The files' rows one after another. A folder called key=value gives its files a column."""
    parts: dict[str, Table] = {}
    for path in paths:
        name = path.relative_to(folder).as_posix()
        try:
            part = read(path)
        except InputError as error:
            raise InputError(f"In {name}: {error}") from error
        parts |= {name: part} if part.length else {}
    if not parts:
        raise InputError("There are no episodes: the files in this folder have no rows.")
    files, tables = list(parts), list(parts.values())
    keys = [dict(unquote(each).split("=", 1) for each in file.split("/")[:-1] if "=" in each) for file in files]
    names = list(dict.fromkeys(name for table, own in zip(tables, keys, strict=True) for name in (*table.names, *own)))
    starts = np.cumsum([0, *(table.length for table in tables)])
    fetched = []

    @functools.cache
    def fetch(name: str) -> Any:
        fetched.append(name)
        check_fits(int(starts[-1]) * (ROW_BYTES + CELL_BYTES * len(fetched)))
        columns = []
        for file, table, own in zip(files, tables, keys, strict=True):
            if name not in table.names and name not in own:
                raise InputError(f"{file} has no column {name!r}, which other files in the folder have.")
            value = None if own.get(name) == NO_PARTITION else own.get(name)
            columns.append(table.fetch(name) if name in table.names else [value] * table.length)
        return concatenated(columns)

    def locate(row: int) -> str:
        part = int(np.searchsorted(starts, row, side="right")) - 1
        return f"{tables[part].locate(row - int(starts[part]))} of {files[part]}"

    # Names that differ only in their numbers count the files. Partitions and random names do not.
    counted = len({re.sub(r"\d+", "", file) for file in files}) == 1 and all(own == keys[0] for own in keys)
    scalars = {*(tables[0].names if tables[0].scalar_names is None else tables[0].scalar_names), *keys[0]}
    notes = [f"The rows come from {len(files):,} files, from {files[0]} to {files[-1]}."] * (len(files) > 1)
    return Table(
        names,
        int(starts[-1]),
        fetch,
        locate,
        decimal=next((table.decimal for table in tables if table.decimal), None),
        scalar_names=sorted(scalars),
        groups=tables[0].groups,
        keyed=tables[0].keyed,
        unordered_parts=None if counted else starts[:-1],
        findings=Findings(notes, [warning for table in tables for warning in table.findings.warnings][:1]),
    )


def concatenated(columns: list[Any]) -> Any:
    """One column's cells, from those of its parts."""
    if all(isinstance(column, np.ndarray) and column.shape[1:] == columns[0].shape[1:] for column in columns):
        return (np.ma.concatenate if any(map(np.ma.isMaskedArray, columns)) else np.concatenate)(columns)
    if all(isinstance(column, pa.ChunkedArray) and column.type == columns[0].type for column in columns):
        return pa.chunked_array([chunk for column in columns for chunk in column.chunks], columns[0].type)
    return [cell for column in columns for cell in _as_list(column)]


def _as_list(cells: Any) -> list[Any]:
    if isinstance(cells, pa.ChunkedArray):
        return cells.to_pylist()
    return cells.tolist() if isinstance(cells, np.ndarray) else cells
