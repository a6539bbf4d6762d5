"""Flat states and actions as the inputs of every network and regression."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.data.spaces import Layout, Observations, Space, leaves, map_leaves
from qmmr_torch.encoding.bins import MISSING, Bins, find_bins
from qmmr_torch.encoding.columns import action_columns
from qmmr_torch.tuned import learned as tuned

_LARGEST = 8.0  # standard deviations


def flatten(observations: Observations) -> Tensor:
    """[B, D] float64, every entry of every part."""
    return torch.cat([leaf.reshape(len(leaf), leaf.shape[1:].numel()).double() for leaf in leaves(observations)], 1)


def unflatten(states: Tensor, like: Observations) -> Observations:
    """Flat states as observations with the nesting, shapes and types of `like`."""
    parts = iter(states.split([leaf.shape[1:].numel() for leaf in leaves(like)], 1))
    return map_leaves(lambda leaf: next(parts).reshape(len(states), *leaf.shape[1:]).to(leaf.dtype), like)


def sortable(states: Tensor) -> Tensor:
    return states.nan_to_num(MISSING)


class Standardizer:
    """To mean 0 and deviation 1 in float32, by the statistics of those [N, C] `values` that are `known`.

    A constant column becomes 0, and so does NaN.
    """

    def __init__(self, values: Tensor, known: Tensor | None = None) -> None:
        values = values if known is None else values.masked_fill(~known, torch.nan)
        self.mean = values.nanmean(0).nan_to_num(0.0)
        deviation = (values - self.mean).square().nanmean(0).sqrt().nan_to_num(0.0)
        self.deviation = deviation * (deviation > 1e-9 * self.mean.abs())
        self._scale = torch.where(self.deviation > 0, 1 / self.deviation, 0.0)

    def __call__(self, values: Tensor) -> Tensor:
        return ((values - self.mean) * self._scale).float().nan_to_num_(0.0)


class Numbers:
    """Real columns, standardized and bounded. Those with long tails are first drawn in, as by a logarithm."""

    def __init__(self, values: Tensor) -> None:
        few = values[:: max(1, len(values) // 2**13)].cpu()
        low, middle, high = few.nanquantile(few.new_tensor([0.1, 0.5, 0.9]), dim=0)
        least = few.where(few > 0, torch.nan).nanquantile(0.05, dim=0)
        # A tail is drawn in about the median, or for amounts that are never negative, about 0.
        centers, units = torch.stack([middle, middle * 0]), torch.stack([(high - low) / 2, least])
        tails = torch.stack(
            [_kurtosis(((few - center) / unit).asinh()) for center, unit in zip(centers, units, strict=True)]
        )
        tails[1].masked_fill_((few < 0).any(0), torch.inf)
        least_tail, best = tails.min(0, keepdim=True)
        plain = _kurtosis(few)
        drawn_in = ((plain > tuned.LONG_TAIL) & (plain < torch.inf) & (least_tail[0] < plain / 2)).nonzero()[:, 0]
        self._center, self._unit = (each.gather(0, best)[0, drawn_in].to(values.device) for each in (centers, units))
        self._drawn_in = drawn_in.to(values.device)
        self._standardize = Standardizer(self._shortened(values))

    def __call__(self, values: Tensor) -> Tensor:
        return self._standardize(self._shortened(values)).clamp_(-_LARGEST, _LARGEST)

    def _shortened(self, values: Tensor) -> Tensor:
        if not len(self._drawn_in):
            return values
        return values.index_copy(1, self._drawn_in, ((values[:, self._drawn_in] - self._center) / self._unit).asinh())


def _kurtosis(values: Tensor) -> Tensor:
    squares = (values - values.nanmean(0)).square()
    return (squares.square().nanmean(0) / squares.nanmean(0).square()).nan_to_num(torch.inf, torch.inf)


class StateEncoder:
    """A state's inputs are its D entries as numbers, and then a one-hot code for each entry that has several `bins`.

    `states` are logged ones, and `fresh` [N, D] marks the entries that an episode began with or changed to.

    Attributes:
        categories: for each entry, whether the logs' space calls it one.
        groups: the width of each one-hot code.
        low, high: [D], the logged range.
    """

    def __init__(self, states: Tensor, fresh: Tensor, layout: Layout, like: Observations) -> None:
        self._like, self.numbers, device = like, Numbers(states), states.device
        self.categories = [count > 2 for space in leaves(layout) for count in space.counts or (0,) * space.size]
        columns = zip(sortable(states).T.cpu().contiguous(), fresh.T.cpu(), self.categories, strict=True)
        self.bins = [find_bins(values, values[new], category) for values, new, category in columns]
        self.low, self.high = states.nan_to_num(torch.inf).amin(0), states.nan_to_num(-torch.inf).amax(0)
        self.whole = (states == states.round()).logical_or_(states.isnan()).all(0)
        # Two exact values are one number already. Short codes come first, until there is no more room.
        coded, room = list[int](), tuned.MOST_CODES
        for entry in sorted(
            range(len(self.bins)), key=lambda entry: (not self.categories[entry], len(self.bins[entry]))
        ):
            bins = self.bins[entry]
            if 1 + (bins.listed and bool(bins.high[-1] < MISSING)) < len(bins) <= room:
                coded, room = [*coded, entry], room - len(bins)
        self.coded = Binning(coded, self.bins, device)
        self.groups = [len(self.bins[entry]) for entry in coded]
        self._firsts = torch.tensor([len(self.bins), *self.groups], device="cpu").cumsum(0)[:-1].to(device)
        self.width = len(self.bins) + sum(self.groups)

    def __call__(self, states: Tensor) -> Tensor:
        """[B, D] -> [B, width] float32."""
        numbers = self.numbers(states)
        if not self.groups:
            return numbers
        return pad(numbers, (0, sum(self.groups))).scatter_(1, self.coded(states) + self._firsts, 1.0)

    def observations(self, states: Tensor) -> Observations:
        """In the form that the logs have, for a policy to act on."""
        return unflatten(states, self._like)


class Binning:
    """Finds the bins of some `entries`. Tables are [entries, the most bins], padded with each one's last bin."""

    def __init__(self, entries: list[int], bins: list[Bins], device: torch.device) -> None:
        self.entries = torch.tensor(entries, dtype=torch.int64, device="cpu").to(device)
        own, most = [bins[entry] for entry in entries], max([2, *(len(bins[entry]) for entry in entries)])

        def table(rows: list[Tensor], width: int, fill: float | None = None) -> Tensor:
            padded = [pad(row, (0, width - len(row)), value=float(row[-1]) if fill is None else fill) for row in rows]
            return (torch.stack(padded) if rows else torch.zeros(0, width, dtype=torch.float64, device="cpu")).to(
                device
            )

        self._edges = table([each.edges for each in own], most - 1, torch.inf)
        self.low, self.high, self.centers = (
            table([getattr(each, name) for each in own], most) for name in ("low", "high", "centers")
        )

    def __len__(self) -> int:
        return len(self.entries)

    def __call__(self, states: Tensor) -> Tensor:
        """[B, D] -> [B, entries], the bin that each value lies in or nearest to."""
        return torch.searchsorted(self._edges, sortable(states.T.index_select(0, self.entries)).contiguous()).T


class ActionEncoder:
    """Actions as logged. With `features` [actions, d], those stand for the discrete actions.

    Attributes:
        one_hot: whether the inputs are codes, and not numbers.
        listed: the number of actions if they are few enough for a network to have an output for each, and else 0.
    """

    def __init__(self, actions: Tensor, space: Space, features: Tensor | None) -> None:
        self.space, self._features = space, features
        self.one_hot = space.choices is not None and features is None
        self.listed = (space.choices or 0) * (self.one_hot and (space.choices or 0) <= tuned.LISTED_ACTIONS)
        self._numbers = None if self.one_hot else Numbers(self._raw(actions))
        self.width = self._raw(actions[:1]).shape[1]

    def __call__(self, actions: Tensor) -> Tensor:
        raw = self._raw(actions)
        return self._numbers(raw) if self._numbers else raw.float() * 2

    def _raw(self, actions: Tensor) -> Tensor:
        if self._features is not None:
            return self._features[self.space.index(actions)].double()
        return action_columns(actions, self.space, torch.float64)


def clock(horizon: int, waves: int, device: torch.device) -> Tensor:
    """[horizon, at most `waves`]: slow cosines of the step, which span every function of it if they are enough."""
    steps = torch.arange(horizon, dtype=torch.float32, device=device)[:, None] + 0.5
    numbers = torch.arange(1, min(waves, horizon - 1) + 1, dtype=torch.float32, device=device)
    return (steps * numbers * (math.pi / horizon)).cos() / numbers.sqrt()
