"""Stored results: strict JSON that any tool can read, and beside it an .npz of the tensors, without pickle."""

import hashlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import MISSING, asdict, dataclass, fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.archives import member_names, read_members, write_archive
from qmmr_torch.errors import InputError
from qmmr_torch.files import atomic_write
from qmmr_torch.results.decisions import Group, Groups
from qmmr_torch.results.findings import Difference, Differences, Findings, Pick, Ranked

FORMAT_VERSION = 3  # earlier versions lack some of the fields that have defaults
TENSORS = [field.name for field in fields(Findings) if field.type in (Tensor, Tensor | None)]

Folder = str | os.PathLike[str]
Arrays = dict[str, np.ndarray]
Loaded = TypeVar("Loaded")
Kind = TypeVar("Kind", bound=Findings)
Parts = tuple[dict[str, Kind], Differences, dict[str, Pick]]


@dataclass(frozen=True)
class _Pair:
    """The two files of one class. Their names differ by class, so that both fit in one folder."""

    owner: str
    document: str
    archive: str


RESULT = _Pair("Result", "result.json", "weights.npz")
COMPARISON = _Pair("Comparison", "comparison.json", "comparison-weights.npz")


def save_result(result: Findings, folder: Folder) -> None:
    _save(RESULT, folder, _values(result), _arrays(result, ""))


def load_result(path: Folder, kind: type[Kind]) -> Kind:
    return _load(RESULT, path, lambda document, arrays: _result(kind, document, arrays, ""))


def save_comparison(comparison: Ranked, folder: Folder) -> None:
    """Policies' names are only ever JSON strings: their arrays go by their place in the ranking."""
    document = {
        "ranking": comparison.ranking,
        "results": {name: _values(result) for name, result in comparison.results.items()},
        "differences": [{"pair": pair, **asdict(each)} for pair, each in comparison.differences.items()],
        "joint": comparison.joint,
    }
    arrays: Arrays = {}
    for place, result in enumerate(comparison.results.values()):
        arrays |= _arrays(result, f"{place}.")
    _save(COMPARISON, folder, document, arrays)


def load_comparison(path: Folder, kind: type[Kind]) -> Parts[Kind]:
    return _load(COMPARISON, path, lambda document, arrays: _comparison(kind, document, arrays))


def _values(result: Findings) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result) if field.name not in TENSORS}


def _arrays(result: Findings, prefix: str) -> Arrays:
    return {prefix + name: value.numpy(force=True) for name in TENSORS if (value := getattr(result, name)) is not None}


def _result(kind: type[Kind], document: dict[str, Any], arrays: Arrays, prefix: str) -> Kind:
    tensors = {name: torch.from_numpy(arrays[prefix + name]) for name in TENSORS if prefix + name in arrays}
    return _build(kind, document | {"source_rows": None} | tensors)


def _comparison(kind: type[Kind], document: dict[str, Any], arrays: Arrays) -> Parts[Kind]:
    results = {
        name: _result(kind, document["results"][name], arrays, f"{place}.")
        for place, name in enumerate(document["ranking"])
    }
    differences = {tuple(each["pair"]): _build(Difference, each) for each in document["differences"]}
    joint = {name: _build(Pick, document["joint"][name]) for name in results} if "joint" in document else {}
    return results, differences, joint


def _build(kind: Any, values: dict[str, Any]) -> Any:
    """A dataclass from stored values of the right types. Other keys are ignored, so that a user may add some."""
    wanted = [each for each in fields(kind) if each.name in values or each.default is each.default_factory is MISSING]
    return kind(**{field.name: _typed(field.name, values[field.name], field.type) for field in wanted})


def _typed(name: str, value: Any, annotation: Any) -> Any:
    if isinstance(annotation, UnionType) and NoneType in get_args(annotation) and value is not None:
        annotation = get_args(annotation)[0]
    kind = annotation if isinstance(annotation, UnionType) else get_origin(annotation) or annotation
    if kind is tuple and isinstance(value, list) and len(value) == len(get_args(annotation)):
        return tuple(_typed(name, each, part) for each, part in zip(value, get_args(annotation), strict=True))
    if kind is list and isinstance(value, list):
        return [_typed(name, each, *get_args(annotation)) for each in value]
    if kind is Groups and isinstance(value, dict):  # JSON's keys are text, and labels need not be
        return Groups((each.label, each) for each in _typed(name, list(value.values()), list[Group]))
    if kind is dict and isinstance(value, dict) and get_args(annotation)[1] is not Any:
        return {key: _typed(name, each, get_args(annotation)[1]) for key, each in value.items()}
    if is_dataclass(kind) and isinstance(value, dict):
        return _build(kind, value)
    if kind is float and isinstance(value, int):
        return float(value)
    if not isinstance(value, kind):
        raise ValueError(f"{name} cannot be {value!r:.60}")
    return value


def _save(pair: _Pair, folder: Folder, document: dict[str, Any], arrays: Arrays) -> None:
    folder = Path(folder).expanduser()
    non_finite: list[dict[str, Any]] = []
    plain = _strict(document, [], non_finite)
    stored = {"format_version": FORMAT_VERSION, **plain, "non_finite": non_finite, "arrays_sha256": _digest(arrays)}
    text = json.dumps(stored, indent=2, allow_nan=False) + "\n"
    # Both files are written before either takes its place, so a full disk leaves the old pair whole.
    with atomic_write(folder / pair.document) as document_file:
        document_file.write(text.encode())
        document_file.flush()
        with atomic_write(folder / pair.archive) as archive_file:
            write_archive(archive_file, arrays)


def _load(pair: _Pair, path: Folder, build: Callable[[dict[str, Any], Arrays], Loaded]) -> Loaded:
    path = Path(path).expanduser()
    try:
        path = path / pair.document if path.is_dir() else path
        other = COMPARISON if pair is RESULT else RESULT
        if path.name == other.document or (not path.exists() and (path.parent / other.document).exists()):
            raise InputError(f"what is saved there is a {other.owner}. Use {other.owner}.load.")
        document = json.loads(path.read_bytes())
        if (version := document["format_version"]) not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"it has format version {version}, but this qmmr-torch reads up to version {FORMAT_VERSION}. "
                "Upgrade qmmr-torch."
            )
        archive = path.parent / pair.archive
        arrays = read_members(archive, member_names(archive))
        if _digest(arrays) != document["arrays_sha256"]:
            raise InputError(
                f"the {pair.archive} beside it belongs to another run. Saving was interrupted, or only one of the "
                "two files was replaced. Restore the pair, or save the result again."
            )
        _restore_non_finite(document)
        return build(document, arrays)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from error
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror or error}.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"Cannot load {path}: the {pair.archive} beside it is damaged ({error}).") from error
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"Cannot load {path}: it is damaged, or is no {pair.document} ({reason}).") from error


def _strict(value: Any, place: list[str | int], non_finite: list[dict[str, Any]]) -> Any:
    """Put null for each number that JSON lacks, and list what stood there: null alone cannot tell NaN from infinity."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {str(key): _strict(each, [*place, str(key)], non_finite) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each, [*place, index], non_finite) for index, each in enumerate(value)]
    if isinstance(value, np.generic):  # a setting that the user gave as a NumPy number
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        non_finite.append({"at": place, "value": str(value)})
        return None
    return value


def _restore_non_finite(document: dict[str, Any]) -> None:
    for number in document["non_finite"]:
        *parents, key = number["at"]
        holder = document
        for parent in parents:
            holder = holder[parent]
        holder[key] = float(number["value"])


def _digest(arrays: Arrays) -> str:
    """Ties a document to its arrays, however the archive was packed."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
