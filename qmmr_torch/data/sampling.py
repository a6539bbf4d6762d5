"""How episodes were sampled: the clusters that they share, and how many episodes each stands for."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from qmmr_torch.data.arrays import as_column
from qmmr_torch.data.checks import Place, check_finite
from qmmr_torch.errors import InputError


def cluster_codes(labels: Sequence[str]) -> np.ndarray:
    """A whole number is its own code, and other labels are hashed, so that shards read apart agree on the codes."""

    def code(label: str) -> int:
        digits = label.removesuffix(".0")
        if (
            len(digits) < 19
            and digits.isascii()
            and digits.removeprefix("-").isdecimal()
            and str(int(digits)) == digits
        ):
            return int(digits)
        return int.from_bytes(hashlib.blake2b(label.encode(errors="replace"), digest_size=8).digest(), signed=True)

    return np.fromiter(map(code, labels), np.int64, len(labels))


def checked_clusters(values: Any, lengths: np.ndarray, place: Place, name: str = "clusters") -> np.ndarray:
    """[episodes] int64, from a number or a label for each episode or for each step."""
    array = np.asarray(values.numpy(force=True) if isinstance(values, Tensor) else values)
    if array.ndim == 0 or array.size != len(array):
        raise InputError(f"{name} must have one label for each step or for each episode, but has shape {array.shape}.")
    array = array.reshape(-1)
    if array.dtype.kind not in "biu":
        labels, codes = np.unique(array.astype(str), return_inverse=True)
        if (empty := np.isin(labels, ("", "nan", "None", "<NA>", "NaT"))[codes]).any():
            raise InputError(f"{name} has no value at position {empty.argmax()}. Give every episode a cluster.")
        array = cluster_codes(labels.tolist())[codes]
    return _per_episode(array.astype(np.int64), lengths, name, place)


def checked_weights(values: Any, lengths: np.ndarray, place: Place, name: str = "weights") -> np.ndarray:
    """[episodes] float64, from a positive number for each episode or for each step."""
    array = as_column(values, name).astype(np.float64)
    locate = place if len(array) == lengths.sum() else "episode {}".format
    check_finite(array, name, locate)
    if (wrong := array <= 0).any():
        raise InputError(
            f"{name} is {array[wrong][0]:g} at {locate(int(wrong.argmax()))}, but says how many episodes a logged one "
            "stands for, so it must be positive. Remove the episodes that should not count."
        )
    return _per_episode(array, lengths, name, place)


def first_part(clusters: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A mask of random whole clusters that hold about `share` of the episodes, and neither none nor all of them."""
    if isinstance(share, bool) or not isinstance(share, float | np.floating) or not 0 < share < 1:
        raise InputError(f"share must be a number between 0 and 1, such as 0.5, not {share!r}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    _, codes, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise InputError("These logs cannot be split: they hold one episode, or one cluster of episodes.")
    order = np.random.default_rng(seed).permutation(len(sizes))
    taken = 1 + np.abs(sizes[order].cumsum()[:-1] - share * len(clusters)).argmin()
    return np.isin(codes, order[:taken])


def _per_episode(array: np.ndarray, lengths: np.ndarray, name: str, place: Place) -> np.ndarray:
    if len(array) == len(lengths):
        return array
    if len(array) != lengths.sum():
        raise InputError(
            f"{name} has {len(array):,} values, but needs one for each of the {lengths.sum():,} steps or for each of "
            f"the {len(lengths):,} episodes."
        )
    firsts = array[lengths.cumsum() - lengths]
    if (changed := np.repeat(firsts, lengths) != array).any():
        raise InputError(
            f"{name} changes within an episode, at {place(int(changed.argmax()))}. It belongs to the whole episode: "
            "give all its rows one value."
        )
    return firsts
