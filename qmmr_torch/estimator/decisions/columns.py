"""The logs' columns under the user's names, and their values cut into ranges that can be named."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.naming import labels_of
from qmmr_torch.data.reading import Column
from qmmr_torch.data.spaces import Layout, Space, leaves, named_leaves
from qmmr_torch.levels.group import Group
from qmmr_torch.policies.rows import of_final_step
from qmmr_torch.results.decisions import Label
from qmmr_torch.results.rounding import digits

MISSING, OTHERS = "(missing)", "(other values)"
_REACH = 500  # steps of a grid to either side of the mean, which is at least five standard deviations
_SLACK = 1e-3  # of a grid's step, by which a round number in single precision may lie above itself


@dataclass(frozen=True)
class Entry:
    """One number of a state or an action. With a `count` it is a category's code, from `start` on."""

    name: str
    count: int = 0
    start: int = 0
    labels: Sequence[Label] = ()

    def label(self, value: float) -> Label:
        if value.is_integer() and 0 <= value < len(self.labels):
            return self.labels[int(value)]
        return int(value) if value.is_integer() else float(str(np.float32(value)))


def state_entries(episodes: Episodes) -> list[Entry]:
    """Those of the observation that are no pixels, and then the covariates."""
    found = entries(episodes, episodes.observation_space, "observation")
    return found + (entries(episodes, episodes.covariate_space, "covariate") if episodes.covariate_space else [])


def entries(episodes: Episodes, layout: Layout, role: str) -> list[Entry]:
    columns, found = episodes.reading.of(role), []
    if not (isinstance(layout, Space) and sum(column.size for column in columns) == layout.size):
        columns = []
    for path, space in named_leaves(layout, role):
        if space.image:
            continue
        parts = columns or [Column(_plain(path, role), role, shape=space.shape)]
        owners = [(column, place) for column in parts for place in range(column.size)]
        for index, (column, place) in enumerate(owners):
            name = column.name.strip() + f"[{place}]" * (column.size > 1)
            count, start = (space.counts[index], space.starts[index]) if space.counts else (0, 0)
            found.append(Entry(name, count, start, _labels(column, episodes.categories)))
    return found


def state_values(episodes: Episodes, owners: Tensor, steps: Tensor, places: Sequence[int]) -> Tensor:
    """[states, places] of `state_entries`. A step one past an episode's last stands for its final state."""
    finals = steps == episodes.lengths[owners]
    rows = (episodes.offsets[owners] + steps).clamp(max=episodes.steps - 1)
    logged = leaves(episodes.observations)
    ends = [None] * len(logged) if episodes.final_observations is None else leaves(episodes.final_observations)
    sources = list(zip(leaves(episodes.observation_space), logged, ends, strict=True))
    if episodes.covariates is not None:
        sources.append((episodes.covariate_space, episodes.covariates, of_final_step(episodes, "covariates")))
    wanted, first = torch.tensor(places, device="cpu"), 0
    values = torch.empty(len(wanted), len(rows), dtype=torch.float64, device="cpu").T  # they are read by column
    for space, logged_values, final_values in (each for each in sources if not each[0].image):
        own, first = (first <= wanted) & (wanted < first + space.size), first + space.size
        picked = wanted[own] - (first - space.size)
        part = logged_values.reshape(-1, space.size)[rows[:, None], picked].double()
        if final_values is not None:
            part[finals] = final_values.reshape(-1, space.size)[owners[finals, None], picked].double()
        values[:, own] = part
    return values


@dataclass(frozen=True)
class Ranges:
    """A column's values in named bins, which are the same however the episodes are shared between processes.

    Numbers go by the upper `ends` of all bins but the last, in steps of `grid`. Without a grid, `ends` are the values
    that have a bin each.
    """

    labels: list[Label]
    ends: Tensor
    grid: float = 0.0

    @staticmethod
    def of(entry: Entry, values: Tensor, group: Group, shares: Sequence[float], most: int, few: int = 0) -> "Ranges":
        """Numbers are cut near the quantiles at `shares`, unless they take `few` values. Categories get `most` bins."""
        gaps = values.isnan()
        known = (values[~gaps] if gaps.any() else values) + 0.0  # −0.0 has other bits
        missing: list[Label] = [MISSING] * bool(group.count(len(values) - len(known)))
        if entry.count or entry.labels or (few and _takes_at_most(known, few, group)):
            distinct, counts = _counted(known, group)
            if 0 < entry.count <= most:
                distinct = torch.arange(entry.start, entry.start + entry.count, dtype=known.dtype, device=known.device)
            others: list[Label] = [OTHERS] * (max(len(distinct), entry.count) > most)
            if others:
                distinct = distinct[counts.argsort(descending=True, stable=True)[: most - 1]].sort().values
            return Ranges([*map(entry.label, distinct.tolist()), *missing, *others], distinct)
        mean, spread = moments(values, group)
        grid = 10.0 ** (math.floor(math.log10(spread)) - 1) if 0 < spread < math.inf else 1.0
        first = round(mean / grid, 0) - _REACH
        cells = ((known / grid - _SLACK).ceil() - first).nan_to_num(0.0).clamp(0, 2 * _REACH).long()
        below = group.total(cells.bincount(minlength=2 * _REACH + 1)).cumsum(0).double()
        places = torch.searchsorted(below, below.new_tensor(shares) * below[-1]).unique()
        ends = places[below[places] < below[-1]].double() + first
        texts = [digits(end * grid, 12) for end in ends.tolist()]
        names = [span_words(low, high) for low, high in zip([None, *texts], [*texts, None], strict=True)]
        return Ranges([*names, *missing], ends, grid)

    def bins(self, values: Tensor) -> Tensor:
        """Each value's place among the `labels`."""
        ends, last = self.ends.to(values.device), len(self.labels) - 1
        if self.grid:
            return torch.bucketize((values / self.grid - _SLACK).ceil(), ends).masked_fill_(values.isnan(), last)
        places = torch.bucketize(values.contiguous(), ends)
        own = torch.cat([ends, ends.new_full((1,), math.nan)])[places] == values
        return places.where(own, last).masked_fill_(values.isnan(), min(len(ends), last))

    def words(self, first: int, last: int) -> str:
        """For the bins from `first` to `last`."""
        if not self.grid or first > len(self.ends):
            return str(self.labels[first])
        texts = [None, *(digits(end * self.grid, 12) for end in self.ends.tolist()), None]
        return span_words(texts[first], texts[last + 1])


def span_words(low: str | None, high: str | None) -> str:
    return " ".join([f"above {low}"] * (low is not None) + [f"up to {high}"] * (high is not None)) or "of any size"


def moments(values: Tensor, group: Group) -> tuple[float, float]:
    """The mean and the standard deviation of all processes' values that are not missing."""
    count = max(group.count(len(values) - int(values.isnan().sum())), 1)
    mean = float(group.total(values.nansum())) / count
    return mean, math.sqrt(float(group.total((values - mean).square().nansum())) / count)


def _counted(values: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    """The distinct values of all processes in ascending order, and how often each occurs."""
    padded = torch.cat([values, values.new_full((1,), math.inf)])  # a process may have none
    distinct = group.union(padded.view(torch.int64)).view(values.dtype).sort().values[:-1]
    places = torch.searchsorted(distinct, values.contiguous())
    return distinct, group.total(torch.zeros_like(distinct).index_add(0, places, torch.ones_like(values)))


def _takes_at_most(values: Tensor, few: int, group: Group) -> bool:
    return not group.count(len(values.unique()) > few) and len(_counted(values, group)[0]) <= few


def _labels(column: Column, categories: Mapping[str, list[str]]) -> Sequence[Label]:
    labels = labels_of(column, categories) or []
    if column.kind == "numbered labels":
        return [int(label) if label else MISSING for label in labels]
    return [label or MISSING for label in labels] or ([False, True] if column.kind == "true or false" else [])


def _plain(path: str, role: str) -> str:
    """observation['goal'][0] -> goal_0, as a `Named` policy knows it."""
    keys = [key.strip("'\"") for key in path.removeprefix(role).strip("[]").split("][") if key]
    return "_".join(keys if keys and not keys[0].isdecimal() else [role, *keys])
