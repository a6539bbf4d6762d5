"""Minari datasets that are on this machine."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.layouts import as_layout
from qmmr_torch.data.limits import check_fits
from qmmr_torch.data.readers.cells import text_of
from qmmr_torch.data.readers.episode_lists import read_episode_list
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.spaces import Space, leaves
from qmmr_torch.errors import InputError, import_extra

DATA_FILE = "main_data.hdf5"
METADATA_FILE = "metadata.json"
FIELDS = ("id", "observations", "actions", "rewards", "terminations", "truncations")


def is_dataset(folder: Path) -> bool:
    """Whether a folder is a dataset, or its data folder."""
    files = (folder / METADATA_FILE, folder / "data" / METADATA_FILE)
    return any(file.is_file() and b'"total_episodes"' in file.read_bytes() for file in files)


def read_folder(path: Path, options: Options) -> Episodes:
    """Read a dataset by its folder, its data folder, or its id, which is a folder under Minari's root."""
    root = Path(os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets")
    folders = (path.parent,) if path.is_file() else (path / "data", path, root / path / "data")
    folder = next((folder for folder in folders if (folder / METADATA_FILE).is_file()), None)
    if folder is None and path.exists():
        raise InputError(
            f"This holds no Parquet, CSV or JSON files, and is no Minari dataset, with data/{METADATA_FILE}."
        )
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
    spaces |= {name: getattr(options, name) for name in spaces if getattr(options, name) is not None}
    parts = dict(spaces["observation_space"]) if isinstance(spaces["observation_space"], Mapping) else None
    texts = [key for key, part in (parts or {}).items() if type(part).__name__ in ("Text", "MissionSpace")]
    if parts is not None:
        spaces["observation_space"] = parts = parts | dict.fromkeys(texts, Space(()))
    row_bytes = sum(space.size * (1 if space.image else 4) for space in leaves(as_layout(spaces)))
    check_fits(2 * int(dataset.total_steps) * row_bytes)  # the episodes, and their concatenation
    episodes = [{name: getattr(episode, name) for name in FIELDS} for episode in dataset.iterate_episodes()]
    categories = {}
    if parts is not None and episodes and isinstance(episodes[0]["observations"], Mapping):
        # The user's space picks the parts, and a part of text, such as MiniGrid's mission, becomes a category.
        states = [{key: part for key, part in each["observations"].items() if key in parts} for each in episodes]
        for key in texts:
            categories[key] = sorted({text_of(text) for state in states for text in state[key]})
            parts[key], code_of = (
                Space((), (len(categories[key]),)),
                {text: code for code, text in enumerate(categories[key])},
            )
            for state in states:
                state[key] = np.array([code_of[text_of(text)] for text in state[key]])
        episodes = [episode | {"observations": state} for episode, state in zip(episodes, states, strict=True)]
    # Its episodes are whole and its fields fixed, so nothing is left to guess.
    options = replace(options, columns={"episode": "id", "valid": None}, **spaces)
    logs = read_episode_list(episodes, options)
    return replace(logs, categories=logs.categories | categories)
