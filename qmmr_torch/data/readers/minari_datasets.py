"""Minari datasets that are on this machine."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.layouts import as_layout
from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers.episode_lists import read_episode_list
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError, import_extra

DATA_FILE = "main_data.hdf5"
METADATA_FILE = "metadata.json"


def read_folder(path: Path, options: Options) -> Episodes:
    """Read a dataset by its folder, its data folder, or its id, which is a folder under Minari's root."""
    root = Path(os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets")
    folders = (path.parent,) if path.is_file() else (path / "data", path, root / path / "data")
    folder = next((folder for folder in folders if (folder / METADATA_FILE).is_file()), None)
    if folder is None and path.exists():
        raise InputError(f"This is no file of logs, and no Minari dataset, which has data/{METADATA_FILE}.")
    if folder is None:
        raise InputError(
            f"No such file or folder in {Path.cwd()}, and no Minari dataset with this id in {root}. "
            "Nothing is downloaded: fetch a Minari dataset first, with `minari download ID`."
        )
    if not {"observation_space", "action_space"} <= set(json.loads((folder / METADATA_FILE).read_bytes())):
        raise InputError(
            "This Minari dataset does not store its spaces, so opening it would run the environment that it names. "
            "If you trust it, open it with Minari and pass the dataset to load."
        )
    minari = import_extra("minari", "minari", "Reading a Minari dataset")
    try:
        return read_dataset(minari.MinariDataset(folder), options)
    except (AssertionError, ImportError) as error:
        raise InputError(f"Minari cannot open this dataset: {error!r}") from error


def read_dataset(dataset: Any, options: Options) -> Episodes:
    """Read a MinariDataset, or the part of one that it was filtered to."""
    options.refuse_columns("a Minari dataset")
    spaces = {name: getattr(dataset, name) for name in ("observation_space", "action_space")}
    row_bytes = sum(space.size * (1 if space.image else 4) for space in leaves(as_layout(spaces)))
    check_fits(2 * int(dataset.total_steps) * row_bytes)  # the episodes, and their concatenation
    options = replace(options, **{name: space for name, space in spaces.items() if getattr(options, name) is None})
    return read_episode_list(list(dataset.iterate_episodes()), options)
