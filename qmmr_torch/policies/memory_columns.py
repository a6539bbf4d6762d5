"""A policy's memory as columns of the estimator's state: few, well typed, and readable again in any state."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Space, leaves
from qmmr_torch.policies.memory import Remembered

# Whole numbers with at most so many values are categories, and otherwise quantities. Beside observations that are all
# categories there may be more, so that the states can still be counted.
_MOST_CATEGORIES, _MOST_AMONG_CATEGORIES = 8, 64
_ROWS_THAT_SHOW_FRAMES = 64

Columns = dict[str, Tensor]


class Processes(Protocol):
    """Those that share the logs, and must agree on the columns."""

    def gather(self, value: Tensor) -> Tensor: ...

    def union(self, codes: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class _Entries:
    """The entries of a part that vary in the logs. The others stay as they start.

    Attributes:
        start: the part at an episode's first step.
        kept: the places of those entries in the flattened part.
        whole: for each, whether it holds whole numbers. Any other, from a state that a model imagined, is rounded.
        labels: for the entries that are categories, their values in order. Any other is written as the nearest.
    """

    name: str
    start: Tensor
    kept: Tensor
    whole: Tensor
    labels: dict[int, Tensor] = field(default_factory=dict)

    @property
    def layout(self) -> dict[str, Space]:
        counts = tuple(len(self.labels.get(entry, ())) for entry in range(len(self.kept)))
        return {self.name: Space((len(counts),), counts)} if counts else {}

    @cached_property
    def _rounds(self) -> bool:
        return bool(self.whole.any())

    def write(self, part: Tensor) -> Columns:
        if not len(self.kept):
            return {}
        dtype = (
            torch.promote_types(self.start.dtype, torch.float32) if self.start.is_floating_point() else torch.float64
        )
        entries = part.reshape(len(part), -1)[:, self.kept].to(dtype)
        for entry, values in self.labels.items():
            entries[:, entry] = torch.bucketize(entries[:, entry].contiguous(), values[:-1] + values.diff() / 2)
        return {self.name: entries.long() if len(self.labels) == len(self.kept) else entries}

    def read(self, columns: Columns, batch: int) -> Tensor:
        if len(self.kept) == self.start.numel() and not self._rounds:
            return columns[self.name].to(self.start).reshape(batch, *self.start.shape)
        part = self.start.flatten().repeat(batch, 1)
        if len(self.kept):
            entries = columns[self.name].to("cpu", torch.float64).reshape(batch, -1)
            entries = torch.where(self.whole, entries.round(), entries)
            for entry, values in self.labels.items():
                entries[:, entry] = values[entries[:, entry].long().clamp(0, len(values) - 1)]
            part[:, self.kept] = entries.to(part.dtype)
        return part.reshape(batch, *self.start.shape)


@dataclass(frozen=True, eq=False)
class _WithGaps:
    """An entry that is not finite becomes 0, beside a column that says so. `blank` is what it was."""

    numbers: _Entries
    flags: _Entries
    blank: Tensor

    @property
    def layout(self) -> dict[str, Space]:
        return self.numbers.layout | self.flags.layout

    def write(self, part: Tensor) -> Columns:
        return self.numbers.write(part.nan_to_num(0, 0, 0)) | self.flags.write(~part.isfinite())

    def read(self, columns: Columns, batch: int) -> Tensor:
        return torch.where(self.flags.read(columns, batch), self.blank, self.numbers.read(columns, batch))


@dataclass(frozen=True, eq=False)
class _Frames:
    """Earlier images, each a column of the type `stored`."""

    layout: dict[str, Space]
    start: Tensor
    stored: torch.dtype

    def write(self, part: Tensor) -> Columns:
        frames = part.to(self.stored).reshape(len(part), len(self.layout), *next(iter(self.layout.values())).shape)
        return {key: frame.contiguous() for key, frame in zip(self.layout, frames.unbind(1), strict=True)}

    def read(self, columns: Columns, batch: int) -> Tensor:
        return torch.stack([columns[key] for key in self.layout], 1).to(self.start).reshape(batch, *self.start.shape)


class MemoryColumns:
    """Turns memories into columns by name and back, on the CPU. It keeps none of the `table` that it is made from.

    `table` is `Memory.along(episodes)`. The `layout` is empty if the memory is the same wherever a policy acts.
    """

    def __init__(
        self, table: Remembered, start: Columns, nominal: frozenset[str], episodes: Episodes, processes: Processes
    ) -> None:
        survey = _Survey(episodes, processes)
        self._parts = {
            name: survey.frames(name, values, start[name]) or survey.numbers(name, values, start[name], name in nominal)
            for name, values in table.items()
        }
        self.layout = {key: each for part in self._parts.values() for key, each in part.layout.items()}

    def write(self, remembered: Remembered) -> Columns:
        return {key: each for name, part in self._parts.items() for key, each in part.write(remembered[name]).items()}

    def read(self, columns: Columns, batch: int) -> Remembered:
        return {name: part.read(columns, batch) for name, part in self._parts.items()}


@dataclass(frozen=True, eq=False)
class _Survey:
    """Chooses the columns for each part of a memory, from its `values` in the logs of all processes."""

    episodes: Episodes
    processes: Processes

    def frames(self, name: str, values: Tensor, start: Tensor) -> _Frames | None:
        size = start.numel()
        for space, images in zip(
            leaves(self.episodes.observation_space), leaves(self.episodes.observations), strict=True
        ):
            if space.image and not size % space.size and self._anywhere(self._repeats(values, images)):
                are_bytes = images.dtype == torch.uint8 and not self._anywhere((values.to(torch.uint8) != values).any())
                layout = {f"{name} {index}": space for index in range(size // space.size)}
                return _Frames(layout, start.to(values.dtype), torch.uint8 if are_bytes else values.dtype)
        return None

    def numbers(self, name: str, values: Tensor, start: Tensor, nominal: bool) -> _Entries | _WithGaps:
        unknown = ~values.isfinite()
        if not self._anywhere(unknown.any()):
            return self._entries(name, values, start, nominal)
        return _WithGaps(
            self._entries(name, values.nan_to_num(0, 0, 0), start.nan_to_num(0, 0, 0), nominal),
            self._entries(f"{name} unknown", unknown, ~start.isfinite(), nominal=False),
            start.to(values.dtype).masked_fill(start.isfinite(), torch.nan),
        )

    def _entries(self, name: str, values: Tensor, start: Tensor, nominal: bool) -> _Entries:
        episodes, start, flat = self.episodes, start.to(values.dtype), values.reshape(len(values), -1)
        acts_at_the_end = ~episodes.terminated & episodes.has_final_state
        acts = torch.cat([acts_at_the_end.new_ones(episodes.steps), acts_at_the_end])
        kept = self._anywhere(((flat != start.flatten()) & acts[:, None]).any(0)).nonzero()[:, 0]
        flat = flat[:, kept] if flat.is_floating_point() else flat[:, kept].double()
        # A total of real actions stays a real number, though all the logged ones may be whole.
        whole = ~self._anywhere((flat != flat.round()).any(0))
        whole &= bool(episodes.action_space.choices) or not values.is_floating_point()
        counted = all(space.choices for space in leaves(episodes.observation_space))
        most = _MOST_AMONG_CATEGORIES if counted else _MOST_CATEGORIES
        distinct = {entry: self.processes.union(flat[:, entry].double()) for entry in whole.nonzero()[:, 0].tolist()}
        labels = {entry: each for entry, each in distinct.items() if nominal or len(each) <= most}
        return _Entries(name, start, kept, whole, labels)

    def _repeats(self, values: Tensor, images: Tensor) -> Tensor:
        """Whether the memory holds bytes, or the last image at any scale. A hidden layer may have its size too."""
        rows = self.episodes.at_level(1)[1][:_ROWS_THAT_SHOW_FRAMES]
        last = images[rows - 1].flatten(1).double()
        held = values[rows].double().reshape(len(rows), values.shape[1:].numel() // last.shape[1], last.shape[1])
        alike = (torch.cosine_similarity(held, last[:, None], 2) > 1 - 1e-6).any()
        return (alike | (values.dtype == torch.uint8)) & (len(rows) > 0)

    def _anywhere(self, holds: Tensor) -> Tensor:
        return self.processes.gather(holds.long()).any(0)
