"""Between coded actions and the labels and column names in which a `Named` policy speaks of them."""

import difflib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from qmmr_torch.data.naming import Columns
from qmmr_torch.data.readers.cells import text_of
from qmmr_torch.data.reading import Column
from qmmr_torch.data.spaces import MAX_CATEGORIES, Space
from qmmr_torch.errors import InputError
from qmmr_torch.policies.outputs import checked_probabilities
from qmmr_torch.policies.relabelling import Coded, CodedChances


@dataclass(frozen=True)
class Entry:
    """One column of the action, with its labels in the order of their codes if it has any."""

    column: Column
    labels: list[str] | None
    open_ended: bool = False  # whether other numbers than the labels are actions too. They share the next code

    @cached_property
    def _codes(self) -> dict[str | float, int]:
        codes: dict[str | float, int] = {}
        for code, label in enumerate(self.labels or ()):
            codes[label] = code
            with suppress(ValueError):
                codes.setdefault(float(label), code)
        return codes | ({0.0: 0, 1.0: 1} if self.column.words else {})

    def code(self, action: Any) -> float | None:
        """The number that stands for an action, or None if the logs have no such action."""
        text = text_of(action)
        if text in self._codes:
            return self._codes[text]
        with suppress(ValueError, TypeError):
            if self.labels is None:
                return float(action)
            return self._codes.get(float(action), len(self.labels) if self.open_ended else None)
        return None

    def codes(self, actions: Any) -> np.ndarray:
        """`code` for an array, where every action must have one."""
        actions = actions.numpy(force=True) if isinstance(actions, Tensor) else np.asarray(actions)
        if self.labels is None and actions.dtype.kind in "biuf":
            return actions.astype(np.float64)
        if actions.dtype == object:
            actions = np.array(actions.tolist())
        distinct, inverse = np.unique(actions.astype(str) if actions.dtype == object else actions, return_inverse=True)
        codes = [self.code(action) for action in distinct.tolist()]
        if None in codes:
            raise self.unknown(distinct[codes.index(None)].item())
        return np.array(codes, np.float64)[inverse].reshape(actions.shape)

    def written(self, codes: np.ndarray) -> np.ndarray:
        """The inverse of `codes`."""
        if self.labels is None:
            return codes > 0.5 if self.column.kind == "true or false" else codes
        labels = [int(label) for label in self.labels] if self.column.kind == "numbered labels" else self.labels
        return np.array(labels)[codes.astype(np.int64)]

    def unknown(self, action: Any) -> InputError:
        """The error for an action that the logs do not have."""
        if self.labels is None:
            return InputError(f"The policy chooses {action!r:.60}, but the logged actions are numbers.")
        close = difflib.get_close_matches(str(action), self.labels[:1000], 1)
        return InputError(
            f"The policy chooses {action!r:.60}, but the logs' {self.column.name!r} has only {self.labels[:20]}"
            + " and more" * (len(self.labels) > 20)
            + (f". Did you mean {close[0]!r}?" if close else ". The logs say nothing about an action they never tried.")
        )


@dataclass(frozen=True)
class Answers:
    """Turns what the function returns into a distribution over the action space."""

    space: Space
    entries: list[Entry]

    def written(self, actions: Tensor) -> Any:
        """Coded actions in the form in which the function would return them."""
        codes = actions.numpy(force=True).copy()
        if len(self.entries) == 1:
            return self.entries[0].written(codes)
        parts = np.split(codes.reshape(len(codes), -1), np.cumsum([entry.column.size for entry in self.entries]), 1)
        return Columns(
            (entry.column.name.strip(), entry.written(part.reshape(len(codes), *entry.column.shape)))
            for entry, part in zip(self.entries, parts, strict=False)
        )

    def distribution(self, output: Any, batch: int, step: int) -> Distribution:
        if output is None or isinstance(output, Distribution):
            found = "nothing" if output is None else "a distribution, whose actions have no names"
            raise InputError(
                f"A Named policy returns actions or {{action: probabilities}}, but this one returns {found}."
            )
        if hasattr(output, "columns"):  # a data frame
            output = {name: output[name] for name in output.columns}
        names = [entry.column.name.strip() for entry in self.entries]
        if not isinstance(output, Mapping):
            if len(names) > 1 and any(entry.labels for entry in self.entries):
                raise InputError(f"The action has the columns {names}. Return a dict with the values of each.")
            return self._chosen(self.entries[0].codes(output), batch)
        if set(output) == set(names) and self.entries[0].code(names[0]) is None:
            parts = (entry.codes(output[name]) for entry, name in zip(self.entries, names, strict=True))
            sizes = (self.space.size if len(names) == 1 else entry.column.size for entry in self.entries)
            return self._chosen(np.hstack([_by_state(*pair, batch) for pair in zip(parts, sizes, strict=True)]), batch)
        if self.space.choices is None or self.space.size > 1:
            raise InputError(f"The action has the columns {names}, but the policy returns {list(output)[:20]}.")
        return self._mixed(output, batch, step)

    def _chosen(self, codes: np.ndarray, batch: int) -> Distribution:
        values = _by_state(codes, self.space.size, batch) - np.array(self.space.starts or 0)
        return Coded(torch.from_numpy(values.reshape(batch, *self.space.shape)))

    def _mixed(self, output: Mapping[Any, Any], batch: int, step: int) -> Distribution:
        entry = self.entries[0]
        by_index: dict[int, Any] = {}
        for action, given in output.items():
            try:
                chances = _by_state(np.asarray(given, np.float64), 1, batch)[:, 0]
            except (ValueError, TypeError) as error:
                raise InputError(f"The policy's probabilities for {action!r} do not fit: {error}") from error
            if (code := entry.code(action)) is None:
                if chances.any():
                    raise entry.unknown(action)
                continue
            if code % 1 or not 0 <= code - self.space.starts[0] < MAX_CATEGORIES:
                raise InputError(
                    f"The policy chooses {action!r}, but actions are whole numbers from {self.space.starts[0]}."
                )
            index = int(code) - self.space.starts[0]
            by_index[index] = by_index.get(index, 0) + chances
        table = np.zeros((batch, max(self.space.counts[0], max(by_index, default=0) + 1)))
        for index, chances in by_index.items():
            table[:, index] = chances
        checked = checked_probabilities(torch.from_numpy(table), f"The policy's outputs at step {step}")
        return CodedChances(checked, validate_args=False)


def _by_state(values: np.ndarray, size: int, batch: int) -> np.ndarray:
    """[batch, size], from values for each state or for all."""
    if values.size not in (size, batch * size) or (values.size != size and len(values) != batch):
        raise InputError(f"The policy got {batch:,} states, but returns values of shape {list(values.shape)}.")
    return np.broadcast_to(values.reshape(-1, size), (batch, size))
