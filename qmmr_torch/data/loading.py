"""`load`: tell what kind of logs a source holds, and hand it to its reader."""

import os
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from qmmr_torch.data.archives import member_names
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.readers import d3rlpy_datasets, flat, frames, hdf5, minari_datasets, text
from qmmr_torch.data.readers.episode_lists import read_episode_list
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.tables import are_rows, read_rows
from qmmr_torch.data.storage import VERSION_MEMBER, read_fields
from qmmr_torch.errors import InputError

Reader = Callable[[Any, Options], Episodes]

# A binary format is known by its first bytes, whatever the file is called.
BY_SIGNATURE: dict[bytes, Reader] = {b"PK": flat.read_npz, b"\x89HDF": hdf5.read_hdf5, b"PAR1": frames.read_parquet}
BY_SUFFIX: dict[str, Reader] = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), text.read_delimited),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), text.read_json_lines),
    **dict.fromkeys((".h5", ".hdf5"), hdf5.read_hdf5),
    ".npz": flat.read_npz,
    ".parquet": frames.read_parquet,
}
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
) -> Episodes:
    """Read logs. No file runs code, and nothing is downloaded.

    Args:
        source: a file (.npz, HDF5, CSV, TSV, Parquet, JSON Lines), a Minari id, folder or dataset, a d3rlpy dataset,
            a data frame, a dict of flat arrays, or a list of episodes.
        columns: the column (or array) for each role whose name is not the default, as in {"action": "item_id",
            "observation": ["age", "city"]}. "categorical" and "continuous" list columns to be read as such.
        observation_space, action_space: Gymnasium's or ours, in place of those stored or inferred.
        ends: what the end of an episode means where no flag says: "terminated", "truncated", or the time limit in
            steps, which cut the episodes that reach it.
        decimal, encoding: a text file's decimal mark and encoding, where the file leaves them open.
        mmap: map a file of `Episodes.save` into memory instead of reading it.
    """
    options = Options({} if columns is None else columns, observation_space, action_space, ends, decimal, encoding)
    if not isinstance(source, str | os.PathLike):
        _refuse_mmap(mmap)
        return _read_object(source, options)
    try:
        return _read_path(Path(source).expanduser(), options, mmap)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    except DAMAGE as error:
        raise InputError(
            f"{source}: The file cannot be read, and may be damaged or cut short ({type(error).__name__}: {error})."
        ) from error


def _read_path(path: Path, options: Options, mmap: bool) -> Episodes:
    if not path.is_file() or path.name == minari_datasets.DATA_FILE:
        _refuse_mmap(mmap and path.exists())
        if path.is_dir() and path.suffix == ".parquet":
            return frames.read_parquet(path, options)
        return minari_datasets.read_folder(path, options)
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError("The file is empty.")
    reader = next((reader for signature, reader in BY_SIGNATURE.items() if start.startswith(signature)), None)
    if reader is flat.read_npz and not zipfile.is_zipfile(path):
        reader = None
    reader = reader or BY_SUFFIX.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if reader is None or (reader is flat.read_npz and not member_names(path)):
        raise InputError(
            f"This kind of file is not supported. Save the logs as one of {', '.join(sorted(BY_SUFFIX))}. "
            "Pickles are never read, because they can run code."
        )
    if reader is flat.read_npz and VERSION_MEMBER in member_names(path):
        options.refuse_columns("a file of Episodes.save")
        return Episodes(**read_fields(path, mmap, options.observation_space, options.action_space))
    _refuse_mmap(mmap)
    return reader(path, options)


def _read_object(source: Any, options: Options) -> Episodes:
    libraries = {base.__module__.partition(".")[0] for base in type(source).__mro__}
    if isinstance(source, Episodes):
        if options != Options():
            raise InputError("These are Episodes already: load's options do not apply to them.")
        return source
    if "minari" in libraries and hasattr(source, "iterate_episodes"):
        return minari_datasets.read_dataset(source, options)
    if "d3rlpy" in libraries and hasattr(source, "episodes"):
        return d3rlpy_datasets.read_dataset(source, options)
    if libraries & {"pandas", "pyarrow", "polars"} and hasattr(source, "columns"):
        return frames.read_frame(source, options)
    if isinstance(source, Mapping):
        return flat.read_arrays(source, options)
    if isinstance(source, Iterable) and not isinstance(source, bytes) and getattr(source, "ndim", 1) == 1:
        items = list(source)
        return read_rows(items, options) if are_rows(items, options) else read_episode_list(items, options)
    raise InputError(
        f"Cannot load logs from a {type(source).__name__}. Give a path, a Minari or d3rlpy dataset, a data frame, "
        "a dict of arrays or a list of episodes."
    )


def _refuse_mmap(mmap: bool) -> None:
    if mmap:
        raise InputError("mmap=True needs a file written by Episodes.save. Load these logs once, and save them.")
