"""Trained and half-trained networks by name, as plain arrays."""

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.errors import InputError
from qmmr_torch.files import atomic_write

Arrays = dict[str, Tensor]


class Store:
    """`kept` holds the finished networks that all policies share. A `folder` also gets every other one."""

    def __init__(self, folder: Path | None = None, kept: dict[str, Arrays] | None = None) -> None:
        self.folder, self.kept = folder, {} if kept is None else kept

    def get(self, key: str) -> Arrays | None:
        path = self.folder and self.folder / f"network-{key}.npz"
        return self.kept.get(key) or (read_arrays(path) if path and path.exists() else None)

    def put(self, key: str, arrays: Arrays, keep: bool) -> None:
        arrays = {name: tensor.to("cpu", copy=True) for name, tensor in arrays.items()}
        if keep:
            self.kept[key] = arrays
        if self.folder:
            write_arrays(self.folder / f"network-{key}.npz", arrays)


def write_arrays(path: str | os.PathLike[str], tensors: Arrays) -> None:
    arrays: dict[str, Any] = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def read_arrays(path: str | os.PathLike[str]) -> Arrays:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return {name: torch.from_numpy(arrays[name]) for name in arrays}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it, and its work is done again.") from error
