"""Observations that were kept with empty cells, as NaN. That a value is missing can matter as much as the value."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.spaces import map_leaves
from qmmr_torch.levels.levels import Levels

_CHUNK_ENTRIES = 2**22


@dataclass(frozen=True)
class Gaps:
    """For one array of an observation: the flattened `entries` that are ever missing, and every entry's mean."""

    entries: Tensor
    means: Tensor

    def filled(self, values: Tensor) -> Tensor:
        """[B, R] -> [B, R + entries]: the mean in place of each NaN, and then a flag for each of `entries`."""
        missing = values.isnan()
        return torch.cat([self.means.where(missing, values), missing[:, self.entries].to(values.dtype)], 1)


def gaps_of(run: Levels) -> Any:
    """A `Gaps` or None in place of each of the observations' arrays. They are the same in every process."""
    if "gaps" not in run.shared:
        episodes = run.episodes
        trees = [each for each in (episodes.observations, episodes.final_observations) if each is not None]
        anywhere = run.group.count(episodes.reading.has_gaps)
        run.shared["gaps"] = map_leaves(lambda *arrays: _gaps(run, arrays) if anywhere else None, *trees)
    return run.shared["gaps"]


def _gaps(run: Levels, arrays: tuple[Tensor, ...]) -> Gaps | None:
    width = arrays[0].shape[1:].numel()
    totals = torch.zeros(3, width, dtype=run.wide, device="cpu")
    for array in arrays:
        for block in array.split(max(1, _CHUNK_ENTRIES // max(width, 1))):
            values = block.reshape(len(block), width).to(run.wide)
            totals += torch.stack([values.nansum(0), (~values.isnan()).sum(0), values.isnan().sum(0)])
    sums, present, missing = run.total(totals)
    if not missing.any():
        return None
    return Gaps(missing.nonzero()[:, 0].to(run.device), (sums / present.clamp(min=1)).to(run.device))
