"""How each entry of the next state is made, so that a model imagines only states of a kind that can occur.

An entry is copied, if it always equals an entry of the state or action before. Otherwise it lies in one of its bins,
and at some offset from that bin's center. A variable draws the bin, and the network predicts the offset.
"""

import torch
from torch import Tensor

from qmmr_torch.encoding.bins import MISSING
from qmmr_torch.encoding.encoder import Binning, Standardizer, StateEncoder, sortable
from qmmr_torch.models.transitions import Pairs, Transitions
from qmmr_torch.models.variables import Variables, has_no_order
from qmmr_torch.tuned import learned as tuned

_MOST_VARIABLES = 500


class Successors:
    """The first `given` entries are a policy's memory, which is not predicted.

    Attributes:
        real: [R], the entries that have an offset.
        changes, known: [N, R], the sample's standardized changes in those, and where they mean anything.
        deviations: [R], the changes' unit.
    """

    def __init__(self, data: Transitions, encoder: StateEncoder, given: int) -> None:
        moved, device, bins = data.select(data.continues.cpu()), data.states.device, encoder.bins
        assert isinstance(moved, Transitions)
        self.given, sources = given, _sources(moved)
        sources[:given] = range(given)
        free = [entry for entry, source in enumerate(sources) if source < 0]
        grids = [entry for entry in free if bins[entry].listed and _is_ordered(moved, encoder, entry)]
        drawn = [entry for entry in free if len(bins[entry]) > 1 and entry not in grids][:_MOST_VARIABLES]
        real = [entry for entry in free if entry in grids or not bins[entry].listed]
        self._sources, self.real = (
            torch.tensor(each, dtype=torch.int64, device="cpu").to(device) for each in (sources, real)
        )
        self._copies, self._whole = max(sources) >= 0, encoder.whole if bool(encoder.whole[self.real].any()) else None
        self._grids = Binning([entry for entry in grids if not encoder.whole[entry]], bins, device)
        self.variables = Variables(drawn, encoder, data)
        self._low, self._high = _limits(encoder)
        # The outermost ranges reach as far as the entry may.
        binning, limits = self.variables.binning, (self._low, self._high, encoder.low, encoder.high)
        low, high, least, most = (each[binning.entries, None] for each in limits)
        exact = binning.low == binning.high
        self._lows = binning.low.where(exact | (binning.low > least), low).T
        self._highs = binning.high.where(exact | (binning.high < most), high).T

        before, (after, free_to_move) = self._offsets(data.states)[0], self._offsets(data.successors)
        self.known = free_to_move & data.continues[:, None]
        centered = (before - before.masked_fill(~self.known, torch.nan).nanmean(0)) * self.known
        self._slopes = ((centered * after).sum(0) / centered.square().sum(0)).nan_to_num(0.0, 0.0, 0.0).clamp(-1, 1)
        standardize = Standardizer(after - self._slopes * before, self.known)
        self.changes = standardize(after - self._slopes * before) * self.known
        self._means, self.deviations = standardize.mean, standardize.deviation

    def assemble(self, pairs: Pairs, changes: Tensor, classes: Tensor) -> Tensor:
        """[draws, B, D] states, from standardized `changes` [draws, B, R] and `classes` [draws, B, V]."""
        offsets = (self._means + self._slopes * self._offsets(pairs.states)[0]).addcmul(changes, self.deviations)
        shape, binning = (len(changes), *pairs.states.shape), self.variables.binning
        if len(self.real) < shape[2]:
            offsets = offsets.new_zeros(shape).index_copy_(2, self.real, offsets)
        offsets = offsets.flatten(0, 1)
        states = offsets.clamp(self._low, self._high)
        if len(binning):
            bins = self.variables.bins(classes.flatten(0, 1))
            placed = offsets[:, binning.entries] + binning.centers.T.gather(0, bins)
            placed = placed.clamp_(self._lows.gather(0, bins), self._highs.gather(0, bins))
            states.index_copy_(1, binning.entries, placed.masked_fill_(placed == MISSING, torch.nan))
        if self._whole is not None:
            states = states.round().where(self._whole, states)
        if len(self._grids):
            states.index_copy_(1, self._grids.entries, self._grids.low.T.gather(0, self._grids(states)))
        if not self._copies:
            return states.view(shape)
        return states.view(shape).where(self._sources < 0, _before(pairs)[:, self._sources.clamp(min=0)])

    def _offsets(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """[B, R] each: the offsets, and whether they are not in an exact bin."""
        binning, free = self.variables.binning, torch.ones_like(states, dtype=torch.bool)
        if len(binning):
            bins = binning(states)
            states = states.index_add(1, binning.entries, binning.centers.T.gather(0, bins), alpha=-1)
            free.index_copy_(1, binning.entries, (binning.low < binning.high).T.gather(0, bins))
        if len(self.real) < states.shape[1]:
            states, free = states[:, self.real], free[:, self.real]
        return states.nan_to_num(0.0), free


def _before(pairs: Pairs) -> Tensor:
    return torch.cat([pairs.states, pairs.actions.reshape(len(pairs), pairs.actions.shape[1:].numel())], 1)


def _sources(data: Transitions) -> list[int]:
    """For each entry of the next state, the entry of the state and action that it always equals, or −1."""
    before, after = (sortable(each).cpu() for each in (_before(data), data.successors))
    few = slice(None, None, max(1, len(before) // 64))
    alike = (after[few, :, None] == before[few, None]).all(0)
    return [
        next(
            (j for j in sorted(row.nonzero()[:, 0].tolist(), key=lambda j: j != i) if after[:, i].equal(before[:, j])),
            -1,
        )
        for i, row in enumerate(alike)
    ]


def _is_ordered(data: Transitions, encoder: StateEncoder, entry: int) -> bool:
    """Whether an entry with many listed values moves as a quantity does. It is then predicted, and put on its grid."""
    bins = encoder.bins[entry]
    if len(bins) <= tuned.FEW_VALUES or bins.high[-1] == MISSING:
        return False
    before, after = (
        torch.bucketize(each[:, entry].cpu().contiguous(), bins.edges) for each in (data.states, data.successors)
    )
    return not has_no_order(before, after)


def _limits(encoder: StateEncoder) -> tuple[Tensor, Tensor]:
    """[D] each: an imagined entry may pass its logged range a little, but neither 0 nor, if it is a share, 1."""
    low, high = encoder.low.nan_to_num(posinf=0.0), encoder.high.nan_to_num(neginf=0.0)
    margin = tuned.STATE_MARGIN * (high - low) * ~low.new_tensor(encoder.categories, dtype=torch.bool)
    least, most = (low - margin).maximum(low / 2).where(low >= 0, low - margin), high + margin
    most = most.minimum(high / 2).where(high <= 0, most)
    return least, most.minimum((1 + high) / 2).where((low >= 0) & (high <= 1), most)
