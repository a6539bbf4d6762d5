"""The memory of a `Named` policy: columns of numbers, booleans or text."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.spaces import Observations
from qmmr_torch.errors import InputError
from qmmr_torch.policies.calling import Caller
from qmmr_torch.policies.memory import Memory, Remembered
from qmmr_torch.policies.noise import hashed_seed


class NamedMemory:
    """`named(observations, more columns)` gives the function's argument, and `written` the actions as it knows them.

    Text is kept as a digest of each label, which is the same in every process, whichever labels it meets first.
    """

    def __init__(
        self,
        start: Mapping[str, Any],
        remember: Callable[..., Any],
        named: Callable[[Observations, Mapping[str, Any]], Any],
        written: Callable[[Tensor], Any],
    ) -> None:
        if not all(isinstance(name, str) for name in start):
            raise InputError(f"The memory's entries need names, as in memory={{'calls': 0}}, not {list(start)}.")
        self._named, self._labels = named, dict[int, str]()
        self._remember = Caller(
            remember,
            lambda given: (self.columns(*given[:2]), written(given[2])),
            spread=True,
            name="The policy's remember",
        )
        self._texts = frozenset(name for name, value in start.items() if _array(value).dtype.kind == "U")
        first = {name: self._coded(name, value, "At the start") for name, value in start.items()}
        self.memory = Memory(first, self._update, self._texts)

    def columns(self, observations: Observations, remembered: Remembered) -> Any:
        arrays = {name: part.numpy(force=True) for name, part in remembered.items()}
        for name in self._texts:
            distinct, places = np.unique(arrays[name], return_inverse=True)
            labels = np.array([self._labels[digest] for digest in distinct.tolist()])
            arrays[name] = labels[places].reshape(arrays[name].shape)
        return self._named(observations, arrays)

    def _update(self, observations: Observations, remembered: Remembered, actions: Tensor, step: int) -> Remembered:
        output, start = self._remember((observations, remembered, actions), step), self.memory.start
        if not isinstance(output, Mapping) or not output.keys() <= start.keys():
            found = list(output) if isinstance(output, Mapping) else f"a {type(output).__name__}"
            raise InputError(f"At step {step}, remember returns {found}. It must give a dict of some of {list(start)}.")
        changed = {name: self._coded(name, value, f"At step {step}") for name, value in output.items()}
        for name, part in changed.items():
            if part.ndim == 0 or (part.shape == start[name].shape and part.numel() > 1):  # one value for all states
                changed[name] = part.expand(len(actions), *start[name].shape)
        return remembered | changed

    def _coded(self, name: str, value: Any, when: str) -> Tensor:
        array, is_text = _array(value), name in self._texts
        if array.dtype.kind not in ("U" if is_text else "biuf"):
            kinds = "text, as at its start" if is_text else "numbers or booleans, or text if it starts as text"
            raise InputError(f"{when}, the memory {name!r} is {value!r:.60}. It must hold {kinds}.")
        if is_text:
            distinct, places = np.unique(array, return_inverse=True)
            digests = [hashed_seed(label) >> 8 for label in distinct.tolist()]  # float64 holds 48 bits exactly
            self._labels.update(zip(digests, distinct.tolist(), strict=True))
            array = np.array(digests, np.int64)[places].reshape(array.shape)
        return torch.from_numpy(np.array(array))


def _array(value: Any) -> np.ndarray:
    try:
        array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        return np.array(array.tolist()) if array.dtype == object else array
    except ValueError:  # rows of unequal lengths
        return np.array(None)
