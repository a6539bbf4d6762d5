"""`load`: tell what kind of logs a source holds, and hand it to its reader."""

import functools
import os
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qmmr_torch.data import limits
from qmmr_torch.data.archives import member_names
from qmmr_torch.data.cutting import in_windows
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.joining import join
from qmmr_torch.data.readers import (
    d3rlpy_datasets,
    flat,
    hdf5,
    minari_datasets,
    parts,
    records,
    replay_buffers,
    statistics,
)
from qmmr_torch.data.readers.delimited import delimited_table
from qmmr_torch.data.readers.episode_lists import read_episode_list
from qmmr_torch.data.readers.frames import frame_table
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.parquet import parquet_table
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.tables import read_table
from qmmr_torch.data.readers.workbooks import is_workbook, workbook_table
from qmmr_torch.data.reading import ReadingWarning
from qmmr_torch.data.storage import VERSION_MEMBER, read_fields
from qmmr_torch.errors import InputError, advice

# A binary format is known by its first bytes, whatever the file is called.
BY_SIGNATURE = {b"PK": "zip", b"\x89HDF": "hdf5", b"PAR1": "parquet"}
BY_SUFFIX = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "delimited"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "json"),
    **dict.fromkeys((".h5", ".hdf5"), "hdf5"),
    ".npz": "npz",
    ".parquet": "parquet",
    ".xlsx": "workbook",
    **dict.fromkeys(statistics.SUFFIXES, "statistics"),
}
TABLES: dict[str, Callable[[Path, Options], Table]] = {
    "delimited": delimited_table,
    "parquet": parquet_table,
    "workbook": workbook_table,
    "statistics": statistics.statistics_table,
}
ARRAYS: dict[str, Callable[[Path, Options], Episodes]] = {"npz": flat.read_npz, "hdf5": hdf5.read_hdf5}
# What parsers raise for a file that is cut short or is not what it seems.
DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def load(
    source: Any,
    columns: Mapping[str, Any] | None = None,
    *,
    observation_space: Any = None,
    action_space: Any = None,
    ends: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    mmap: bool = False,
    missing: str | None = None,
    sheet: str | None = None,
    censored: bool = False,
    observed: str | None = None,
    autoreset: bool | None = None,
    fragments: str | None = None,
    window: int | None = None,
    wide: bool | Sequence[Sequence[str | None]] | None = None,
    normalized: bool | None = None,
) -> Episodes:
    """Read logs. No file runs code, and nothing is downloaded.

    Args:
        source: a file (.npz, HDF5, CSV, TSV, Parquet, JSON Lines, .xlsx, Stata, SAS, SPSS), a folder of Parquet, CSV or
            JSON parts, a Minari id, folder or dataset, a d3rlpy dataset, a Stable-Baselines3 replay buffer, a data
            frame, a dict of flat arrays, or a list of episodes. A list of `Episodes` or of paths is joined.
        columns: the column (or array) for each role whose name is not the default, as in {"action": "item_id",
            "observation": ["age", "city"]}. "categorical" and "continuous" list columns to be read as such. None
            says that no column has a role, which also answers a warning that one might.
        observation_space: Gymnasium's or ours, in place of the one stored or inferred.
        action_space: likewise.
        ends: what the end of an episode means where no flag says: "terminated", "truncated", or the time limit in
            steps, which cut the episodes that reach it. "first_terminal" drops what follows an episode's first
            terminal step, for logs such as D4RL's antmaze.
        decimal: a text file's decimal mark, where the file leaves it open.
        encoding: a text file's encoding, if it is not UTF-8 and has no byte-order mark.
        mmap: map a file of `Episodes.save` into memory instead of reading it.
        missing: for empty cells of the observation: "keep" leaves them NaN, and "previous" takes the episode's last
            known value, where it has one.
        sheet: the name of a workbook's sheet, if several hold logs.
        censored: an empty reward in an episode's last row means that it was lost before that outcome.
        observed: when a row's observation was recorded. "before" its action and reward is what is assumed, and
            answers a warning. "after" says that they led to it, and "between" that only the reward did.
        autoreset: whether the logs hold the rows in which a Gymnasium vector environment resets, which are dropped.
        fragments: "drop" or "keep" the episodes that, by a counter of steps, lack their first ones.
        window: cut long runs into episodes of this many steps, with neighbors in one cluster.
        wide: whether a row is a whole episode, with numbered columns for each visit; or each visit's columns.
        normalized: whether real actions were logged on a scale from -1 to 1, and are to be stretched to the bounds of
            `action_space`.

    Returns:
        The episodes. Their `describe()` shows how the logs were read, and any sign that they were misread.
    """
    columns = {} if columns is None else columns
    meaning = (censored, observed, autoreset, fragments, window, wide, normalized)
    options = Options(columns, observation_space, action_space, ends, decimal, encoding, missing, sheet, *meaning)
    episodes = _read(source, options, mmap)
    for warning in episodes.reading_warnings if episodes is not source else ():
        warnings.warn(warning, ReadingWarning, stacklevel=2)
    return episodes


def _read(source: Any, options: Options, mmap: bool = False) -> Episodes:
    is_path = isinstance(source, str | os.PathLike)
    where = f"{source}: " if is_path else ""
    try:
        _refuse_mmap(mmap and not is_path)
        episodes = _read_path(Path(source).expanduser(), options, mmap) if is_path else _read_object(source, options)
    except MemoryError:
        raise InputError(f"{where}Reading this ran out of memory. {limits.memory_advice()}") from None
    except DAMAGE as error:
        if not is_path:
            raise
        problem = f"The file cannot be read, and may be damaged or cut short ({type(error).__name__}: {error})."
        raise InputError(f"{where}{error if isinstance(error, InputError) else problem}") from error
    return episodes if options.window is None else in_windows(episodes, options.window)


def _read_path(path: Path, options: Options, mmap: bool) -> Episodes:
    if not path.is_file() or path.name == minari_datasets.DATA_FILE:
        _refuse_mmap(mmap and path.exists())
        folder = path.is_dir() and not minari_datasets.is_dataset(path)
        return (_read_folder if folder else minari_datasets.read_folder)(path, options)
    if not path.stat().st_size:
        raise InputError("The file is empty.")
    kind = _kind_of(path)
    if kind is None or (kind == "npz" and not member_names(path)):
        raise InputError(
            f"This kind of file is not supported. Save the logs as one of {', '.join(sorted(BY_SUFFIX))}. "
            "Pickles are never read, because they can run code."
        )
    if options.sheet is not None and kind != "workbook":
        raise InputError("sheet applies only to a workbook: leave it out.")
    if kind == "npz" and VERSION_MEMBER in member_names(path):
        options.refuse_reading(f"a file of {limits.saver()}")
        return Episodes(**read_fields(path, mmap, options.observation_space, options.action_space))
    _refuse_mmap(mmap)
    if kind != "json":
        return read_table(TABLES[kind](path, options), options) if kind in TABLES else ARRAYS[kind](path, options)
    items, lines = records.read_json(path, options)
    if not records.are_rows(items, options):
        return read_episode_list(items, options, lines)
    return read_table(records.table_of_rows(items, options, lines, items=lines is None), options)


def _kind_of(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(8)
    kind = next((kind for signature, kind in BY_SIGNATURE.items() if start.startswith(signature)), None)
    if kind == "zip":
        kind = ("workbook" if is_workbook(path) else "npz") if zipfile.is_zipfile(path) else None
    return kind or BY_SUFFIX.get(Path(path.name.lower().removesuffix(".gz")).suffix)


def _read_folder(folder: Path, options: Options) -> Episodes:
    """Read the parts of one table. Beside Parquet or CSV parts, JSON and .txt files are taken for notes about them."""
    kinds = {path: _kind_of(path) for path in parts.files_in(folder) if path.suffix != ".txt" and path.stat().st_size}
    kind = next((kind for kind in ("parquet", "delimited", "json") if kind in kinds.values()), None)
    if kind is None:
        return minari_datasets.read_folder(folder, options)
    paths = [path for path in kinds if kinds[path] == kind]
    if kind == "parquet" and (folder / "data").is_dir() and (folder / "meta").is_dir():  # as LeRobot lays it out
        paths = [path for path in paths if path.is_relative_to(folder / "data")]
    if kind != "json":
        return read_table(parts.joined_parts(folder, paths, lambda path: TABLES[kind](path, options)), options)
    limits.check_fits(records.BYTES_PER_CHARACTER * sum(path.stat().st_size for path in paths))
    read = functools.cache(lambda path: records.read_json(path, options))
    if not records.are_rows(read(paths[0])[0], options):
        return read_episode_list([item for path in paths for item in read(path)[0]], options)
    table = parts.joined_parts(folder, paths, lambda path: records.table_of_rows(read(path)[0], options, read(path)[1]))
    return read_table(table, options)


def _read_object(source: Any, options: Options) -> Episodes:
    libraries = {base.__module__.partition(".")[0] for base in type(source).__mro__}
    if isinstance(source, Episodes):
        if replace(options, window=None) != Options():
            raise InputError("These are Episodes already: load's options do not apply to them.")
        return source
    if "minari" in libraries and hasattr(source, "iterate_episodes"):
        return minari_datasets.read_dataset(source, options)
    if "d3rlpy" in libraries and hasattr(source, "episodes"):
        return d3rlpy_datasets.read_dataset(source, options)
    if libraries & {"stable_baselines3", "sb3_contrib"} and hasattr(source, "pos"):
        return replay_buffers.read_buffer(source, options)
    if libraries & {"pandas", "pyarrow", "polars"} and hasattr(source, "columns"):
        return read_table(frame_table(source, options), options)
    if isinstance(source, Mapping):
        return flat.read_arrays(source, options)
    if isinstance(source, Iterable) and not isinstance(source, bytes) and getattr(source, "ndim", 1) == 1:
        items = list(source)
        if items and all(isinstance(item, Episodes | str | os.PathLike) for item in items):
            read = all(isinstance(item, Episodes) for item in items)  # beside files, the options are for those
            return join([_read(item, options) if read or not isinstance(item, Episodes) else item for item in items])
        if records.are_rows(items, options):
            return read_table(records.table_of_rows(items, options), options)
        return read_episode_list(items, options)
    raise InputError(
        f"Cannot load logs from a {type(source).__name__}. Give a path, a Minari or d3rlpy dataset, a replay buffer, "
        "a data frame, a dict of arrays or a list of episodes."
    )


def _refuse_mmap(mmap: bool) -> None:
    if mmap:
        raise InputError(
            f"{advice(mmap=True)} needs a file written by {limits.saver()}. Load these logs once, and save them."
        )
