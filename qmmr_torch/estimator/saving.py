"""A fit on disk, without pickle.

`fit.json` has the format's version, a digest of the episodes, the options, and the names of the arrays in `fit.npz`:
the networks that all policies share, and any arrays among the options. Code among the options is stored by name only.
"""

import hashlib
import json
import math
import os
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.discriminators.kernel import Kernel
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.discriminators.tabular import Tabular
from qmmr_torch.errors import InputError, advice
from qmmr_torch.estimator.checkpoints import digest_of
from qmmr_torch.estimator.request import Request
from qmmr_torch.files import write_text
from qmmr_torch.networks.store import Arrays, read_arrays, write_arrays
from qmmr_torch.solvers.exact import Exact
from qmmr_torch.solvers.importance import ImportanceSampled
from qmmr_torch.solvers.no_regret import NoRegretFunctions, NoRegretWeights
from qmmr_torch.solvers.projected_gradient import ProjectedGradient

VERSION = 1
_OF_ONE_RUN = ("device", "log_dir", "checkpoint", "observers", "distributed")
_CLASSES = (Neural, Tabular, Kernel, ProjectedGradient, Exact, ImportanceSampled, NoRegretWeights, NoRegretFunctions)


def save_fit(folder: str | os.PathLike[str], episodes: Episodes, request: Request, networks: dict[str, Arrays]) -> None:
    folder = _own(folder, request.group.rank, request.group.size)
    arrays = {f"{key}/{name}": tensor for key, network in networks.items() for name, tensor in network.items()}
    options = {
        each.name: _plain(getattr(request, each.name), arrays)
        for each in fields(request)
        if each.name not in _OF_ONE_RUN
    }
    write_arrays(folder / "fit.npz", arrays)
    document = {
        "format_version": VERSION,
        "episodes": _digest(episodes),
        "row_order": _array_digest(episodes.source_rows),
        "options": options,
        "networks": list(networks),
    }
    write_text(
        folder / "fit.json", json.dumps(document | {"arrays_sha256": _file_digest(folder / "fit.npz")}, indent=1)
    )


def load_fit(
    folder: str | os.PathLike[str], episodes: Episodes, given: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Arrays]]:
    """The options, with those that are `given` in their place, and the networks."""
    if given.get("distributed") and torch.distributed.is_initialized():
        folder = _own(folder, torch.distributed.get_rank(), torch.distributed.get_world_size())
    path = Path(folder) / "fit.json"
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
        if (version := document["format_version"]) != VERSION:
            raise InputError(f"{path} has format version {version!r}, and this release reads {VERSION}.")
        if not isinstance(episodes, Episodes) or document["episodes"] != _digest(episodes):
            raise InputError(
                f"The fit in {folder} was made from other episodes. Load the same logs in the same way, or fit these."
            )
        signals = "signals" not in given and document["options"].get("signals")
        if signals and document["row_order"] != _array_digest(episodes.source_rows):
            raise InputError(
                f"The signals of the fit in {folder} are for a table whose rows had another order. "
                f"Pass {advice(signals=...)} again."
            )
        if unknown := set(document["options"]) - {each.name for each in fields(Request)}:
            raise KeyError(*unknown)
        if document["arrays_sha256"] != _file_digest(path.with_suffix(".npz")):
            raise InputError(
                f"{path.with_suffix('.npz')} is damaged, or is of another fit than {path.name}. Fit again."
            )
        arrays = read_arrays(path.with_suffix(".npz"))
        options = {
            name: _built(name, value, arrays) for name, value in document["options"].items() if name not in given
        }
        networks = {
            key: {name.partition("/")[2]: each for name, each in arrays.items() if name.startswith(f"{key}/")}
            for key in document["networks"]
        }
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder} holds no saved fit ({error!r}). Give the folder that Fitted.save wrote.") from error
    return options | given, networks


def _own(folder: str | os.PathLike[str], rank: int, size: int) -> Path:
    return Path(folder) / f"process-{rank}" if size > 1 else Path(folder)


def _plain(value: Any, arrays: Arrays) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in _CLASSES and is_dataclass(value):
        return {
            "class": type(value).__name__,
            "fields": {each.name: _plain(getattr(value, each.name), arrays) for each in fields(value)},
        }
    if isinstance(value, list | tuple) and len(value) <= 2**12:
        return [_plain(each, arrays) for each in value]
    if isinstance(value, dict):
        return {"by name": {name: _plain(each, arrays) for name, each in value.items()}}
    if isinstance(value, Tensor | list | tuple) or hasattr(value, "__array__"):
        arrays[name := f"option {len(arrays)}"] = (
            value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=np.float64))
        )
        return {"array": name}
    return {"code": getattr(value, "__qualname__", type(value).__name__)}


def _built(option: str, value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return [_built(option, each, arrays) for each in value]
    if not isinstance(value, dict):
        return value
    if "code" in value:
        raise InputError(
            f"The fit's {option} holds code ({value['code']}), which is never stored. "
            f"Pass {advice(**{option: ...})} again."
        )
    if "number" in value:
        return float(value["number"])
    if "array" in value:
        return arrays[value["array"]]
    parts = {
        name: _built(option, each, arrays) for name, each in value["fields" if "class" in value else "by name"].items()
    }
    return {each.__name__: each for each in _CLASSES}[value["class"]](**parts) if "class" in value else parts


def _digest(episodes: Episodes) -> list[str | None]:
    others = (episodes.clusters, episodes.covariates, episodes.action_masks, episodes.final_known)
    return [digest_of(episodes, episodes.action_space), *map(_array_digest, others)]


def _array_digest(array: Tensor | None) -> str | None:
    return None if array is None else hashlib.sha256(array.contiguous().numpy().tobytes()).hexdigest()


def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
