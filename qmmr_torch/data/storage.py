"""Our own stored format: an .npz of plain arrays, with a version and a JSON description of the rest."""

import itertools
import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from qmmr_torch.data.archives import read_members, write_archive
from qmmr_torch.data.arrays import as_column, as_flags, as_tensor, is_whole
from qmmr_torch.data.assembly import checked_fields, place_in_episodes
from qmmr_torch.data.checks import check_finite
from qmmr_torch.data.reading import Reading
from qmmr_torch.data.spaces import Layout, Space, leaves, map_leaves
from qmmr_torch.errors import InputError
from qmmr_torch.files import atomic_write

# Version 2 lacks lost episodes and covariates, and version 1 also masks, clusters, weights and how the logs were read.
FORMAT_VERSION = 3
VERSION_MEMBER = "format_version"
# The arrays that `checked_fields` does not make, with their dimensions. Nor are the behavior's probabilities searched
# for placeholders again: those that collect logs for a deterministic policy really are all 1.
_STEP_EXTRAS = {"behavior_log_prob": 1, "source_rows": 1, "target_probabilities": 2, "action_masks": 2, "covariates": 2}
_EPISODE_EXTRAS = {"episode_ids": 1, "first_lines": 1, "lost": 1, "final_known": 1}
STEP_FIELDS = ("observations", "actions", "rewards", *_STEP_EXTRAS)
EPISODE_FIELDS = ("lengths", "terminated", "final_observations", "final_step", "clusters", "weights", *_EPISODE_EXTRAS)
FINAL_STEP_FIELDS = ("actions", "source_rows", "target_probabilities", "action_masks", "covariates")


def write_fields(fields: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write each tensor of `Episodes` as a member; the parts of a nested observation are numbered as in `leaves`."""
    description: dict[str, Any] = {
        "observation_space": _describe(fields["observation_space"]),
        "action_space": _describe(fields["action_space"]),
        "covariate_space": fields["covariate_space"] and _describe(fields["covariate_space"]),
        "categories": fields["categories"],
        "reading": asdict(fields["reading"]),
        "reading_warnings": fields["reading_warnings"],
    }
    arrays: dict[str, np.ndarray] = {}
    for name in (*STEP_FIELDS, *EPISODE_FIELDS):
        value = fields[name]
        if name == "final_step":
            arrays |= {f"{name}.{key}": part.numpy() for key, part in (value or {}).items()}
        elif isinstance(value, dict | tuple):
            arrays |= {f"{name}.{part}": leaf.numpy() for part, leaf in enumerate(leaves(value))}
        elif value is not None:
            arrays[name] = value.numpy()
    # The list of arrays lets a reader tell a lost member from one that was never there.
    text = json.dumps(description | {"arrays": list(arrays)})
    with atomic_write(Path(path).expanduser()) as file:
        write_archive(file, {VERSION_MEMBER: np.array(FORMAT_VERSION), "description": np.array(text.encode())} | arrays)


def read_fields(path: Path, mmap: bool, observation_space: Any = None, action_space: Any = None) -> dict[str, Any]:
    """Read a file of `write_fields` and check it like any other logs. Given spaces replace the stored ones."""
    version = read_members(path, [VERSION_MEMBER])[VERSION_MEMBER].tolist()
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"The file has format version {version}, but this qmmr-torch reads versions up to {FORMAT_VERSION}. "
            "Upgrade qmmr-torch."
        )
    description = json.loads(read_members(path, ["description"])["description"].item())
    layout = _restore(description["observation_space"])
    reading = Reading() if version == 1 else Reading.restore(description["reading"])
    arrays = read_members(path, description["arrays"], mmap)

    def nested(name: str) -> Any:
        if f"{name}.0" not in arrays:
            return arrays.get(name)
        parts = itertools.count()
        return map_leaves(lambda _: arrays[f"{name}.{next(parts)}"], layout)

    lengths = as_column(arrays["lengths"], "lengths")
    steps = len(arrays["rewards"])
    shortest = int("lost" not in arrays)
    if not (is_whole(lengths) and steps and shortest <= lengths.min() <= lengths.max() <= steps == lengths.sum()):
        raise InputError(f"The file is damaged or has no episodes: their lengths do not make up its {steps:,} steps.")
    fields = checked_fields(
        nested("observations"),
        arrays["actions"],
        arrays["rewards"],
        lengths,
        as_flags(arrays["terminated"], "terminated", len(lengths)),
        final_observations=nested("final_observations"),
        observation_space=layout if observation_space is None else observation_space,
        action_space=_restore(description["action_space"]) if action_space is None else action_space,
        clusters=arrays.get("clusters"),
        weights=arrays.get("weights"),
        gaps=reading.has_gaps,
    )
    for name, dimensions in (_STEP_EXTRAS | _EPISODE_EXTRAS).items():
        if name in arrays:
            rows = steps if name in _STEP_EXTRAS else len(lengths)
            if arrays[name].ndim != dimensions or len(arrays[name]) != rows:
                raise InputError(f"The file is damaged: {name} has shape {arrays[name].shape} for {rows:,} rows.")
            if name in _STEP_EXTRAS:
                check_finite(arrays[name], name, place_in_episodes(lengths))
            fields[name] = as_tensor(arrays[name])
    step = {name.partition(".")[2]: as_tensor(arrays[name]) for name in arrays if name.startswith("final_step.")}
    if any(part.shape[:1] != lengths.shape for part in step.values()):
        raise InputError(f"The file is damaged: final_step does not have {len(lengths):,} rows.")
    covariates = description.get("covariate_space")
    return fields | {
        "final_step": step or None,
        "covariate_space": covariates and _restore(covariates),
        "categories": dict(description["categories"]),
        "reading": reading,
        "reading_warnings": tuple(description.get("reading_warnings", ())),
    }


def _describe(layout: Layout) -> dict[str, Any]:
    if isinstance(layout, dict):
        return {"dict": {key: _describe(part) for key, part in layout.items()}}
    if isinstance(layout, tuple):
        return {"tuple": [_describe(part) for part in layout]}
    return {"space": asdict(layout)}


def _restore(description: dict[str, Any]) -> Layout:
    if "dict" in description:
        return {key: _restore(part) for key, part in description["dict"].items()}
    if "tuple" in description:
        return tuple(_restore(part) for part in description["tuple"])
    return Space(**description["space"])
