"""The values that one entry of the state can take, as found from the logs: exact ones, and ranges."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.tuned import learned as tuned

MISSING = 1e300  # stands for NaN, so that it sorts last and equals itself


@dataclass(frozen=True)
class Bins:
    """K intervals in ascending order, on the CPU. One whose ends are equal is an exact value.

    Attributes:
        low, high: [K].
        centers: [K], the mean of the mode that each lies in.
        listed: whether all are exact.
    """

    low: Tensor
    high: Tensor
    centers: Tensor
    listed: bool = False

    def __len__(self) -> int:
        return len(self.low)

    @property
    def edges(self) -> Tensor:
        """[K − 1], between neighbors."""
        return self.high[:-1] / 2 + self.low[1:] / 2


def find_bins(values: Tensor, fresh: Tensor, category: bool) -> Bins:
    """`values` [N] has `MISSING` for NaN. `fresh` are those that an episode began with or changed to.

    Only those show whether a value recurs: a number that stays the same for a whole episode is no code.
    """
    most = tuned.MOST_VALUES if category else min(tuned.MOST_VALUES, max(2, len(fresh) // tuned.LEAST_REPEATS))
    few = values[:: max(1, len(values) // (4 * tuned.MOST_VALUES))].unique()
    if len(few) <= most and len(distinct := values.unique()) <= most:
        return Bins(distinct, distinct, torch.zeros_like(distinct), listed=True)
    distinct, counts = fresh[:: max(1, len(fresh) // 2**14)].unique(return_counts=True)
    often = (counts >= max(tuned.ATOM_SHARE * int(counts.sum()), 5)) & (distinct < MISSING)
    atoms = distinct[often][counts[often].argsort(descending=True, stable=True)[: tuned.MOST_ATOMS]]
    atoms = torch.cat([atoms, values[values == MISSING][:1]]).sort().values
    rest = values[~torch.isin(values, atoms)]
    if not len(rest):
        return Bins(atoms, atoms, torch.zeros_like(atoms), listed=True)
    splits = _gaps(rest)
    modes = [rest[torch.bucketize(rest, splits) == mode] for mode in range(len(splits) + 1)] if len(splits) else [rest]
    cuts = torch.cat([atoms, splits]).sort().values
    pieces = torch.bucketize(rest, cuts)
    ranges = [torch.stack(part.aminmax()) for piece in range(len(cuts) + 1) if len(part := rest[pieces == piece])]
    ends = torch.cat([torch.stack(ranges), atoms[:, None].expand(-1, 2)])
    low, high = ends[ends[:, 0].argsort()].T
    return Bins(low, high, torch.stack([mode.mean() for mode in modes])[torch.bucketize(low.contiguous(), splits)])


def _gaps(values: Tensor) -> Tensor:
    """Places between modes: where a sliver of the values spans much of their range, with enough on each side."""
    ordered = values[:: max(1, len(values) // 2**13)].sort().values
    count, step = len(ordered), max(1, len(ordered) // 200)
    side = max(5, int(tuned.ATOM_SHARE * count))
    knots = ordered[side : count - side : step]
    if len(knots) < 20:
        return ordered[:0]
    wide = (knots.diff() > tuned.GAP_SHARE * (ordered[-1 - count // 100] - ordered[count // 100])).nonzero()[:, 0]
    wide = wide[torch.cat([wide.new_ones(1, dtype=torch.bool), wide.diff() * step >= side])[: len(wide)]]
    slivers = ordered[side + step * wide[: tuned.MOST_ATOMS, None] + torch.arange(step + 1, device="cpu")]
    widest = slivers.diff().argmax(1, keepdim=True)
    return (slivers.gather(1, widest) + slivers.gather(1, widest + 1))[:, 0] / 2
