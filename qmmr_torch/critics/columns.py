"""Flat states, actions and steps as a network's inputs, and which entries of a state take only a few values."""

import math

import torch
from torch import Tensor

from qmmr_torch.critics.transitions import Transitions, unflatten
from qmmr_torch.data.spaces import Layout, Observations, Space, leaves
from qmmr_torch.discriminators.encoding import action_columns
from qmmr_torch.tuned import learned as tuned

_LARGEST = 8.0  # standard deviations
_MOST_CODES = 256


class Standardizer:
    """To mean 0 and deviation 1 in float32, by the statistics of [N, C] `values`. A constant column becomes 0."""

    def __init__(self, values: Tensor, weights: Tensor | None = None) -> None:
        shares = torch.ones_like(values[:, :1]) if weights is None else weights.to(values.dtype)[:, None]
        shares = shares / shares.sum().clamp(min=1e-30)
        self.mean = (values * shares).sum(0)
        deviation = ((values - self.mean).square() * shares).sum(0).sqrt()
        self.deviation = deviation * (deviation > 1e-9 * self.mean.abs())
        self._scale = torch.where(self.deviation > 0, 1 / self.deviation, 0.0)

    def __call__(self, values: Tensor) -> Tensor:
        return ((values - self.mean) * self._scale).float()


class StateColumns:
    """A state as a vector without NaN: an entry that can be missing has its mean there, and a flag at the end.

    Attributes:
        low, high: [V], the range of the logged vectors.
        whole: [V], whether an entry is always a whole number.
        discrete: [E], the entries that change within episodes and take only a few values.
        values: [E, K], those values, padded with NaN.
    """

    def __init__(self, data: Transitions, layout: Layout, like: Observations) -> None:
        self._like = like
        seen = torch.cat([data.states, data.successors[data.continues]])
        self._gaps, self._fill = seen.isnan().any(0).nonzero()[:, 0], seen.nanmean(0).nan_to_num(0.0)
        vectors = self.vectors(seen)
        self.low, self.high = vectors.aminmax(dim=0)
        self.whole = (vectors == vectors.round()).all(0)
        self.standardize = Standardizer(vectors)
        changes = (self.vectors(data.states) != self.vectors(data.successors))[data.continues].any(0).tolist()
        categories = [count > 0 for space in leaves(layout) for count in space.counts or (0,) * space.size]
        found = _few_values(vectors, categories + [True] * len(self._gaps))
        entries = [entry for entry in found if changes[entry]]
        self.discrete = torch.tensor(entries, dtype=torch.int64, device=seen.device)
        self.values = seen.new_full((len(entries), max([1, *(len(found[entry]) for entry in entries)])), torch.nan)
        for row, entry in enumerate(entries):
            self.values[row, : len(found[entry])] = found[entry]
        coded = [(entry, value) for entry, values in found.items() if len(values) > 2 for value in values.tolist()]
        self._coded_entries = self.discrete.new_tensor([entry for entry, _ in coded])
        self._coded_values = seen.new_tensor([value for _, value in coded])

    def vectors(self, states: Tensor) -> Tensor:
        """[B, D] flat states -> [B, V]."""
        if not len(self._gaps):
            return states
        return torch.cat([states.where(~states.isnan(), self._fill), states[:, self._gaps].isnan()], 1)

    def observations(self, vectors: Tensor) -> Observations:
        """Vectors in the form that the logs have, for a policy to act on."""
        states, flags = vectors.split([len(self._fill), len(self._gaps)], 1)
        if len(self._gaps):
            states = states.index_copy(1, self._gaps, states[:, self._gaps].masked_fill(flags > 0.5, torch.nan))
        return unflatten(states, self._like)

    def inputs(self, vectors: Tensor) -> Tensor:
        """Standardized entries, and beside them the one-hot codes of those with a few values."""
        real = self.standardize(vectors).clamp_(-_LARGEST, _LARGEST)
        if not len(self._coded_entries):
            return real
        return torch.cat([real, vectors[:, self._coded_entries] == self._coded_values], 1)


class ActionColumns:
    """Actions as logged, as a network's inputs. With `features` [actions, d], those stand for the discrete actions."""

    def __init__(self, data: Transitions, space: Space, features: Tensor | None) -> None:
        self._space, self._features = space, features
        one_hot = space.choices is not None and features is None
        self._standardize = None if one_hot else Standardizer(self._raw(data.actions))

    def inputs(self, actions: Tensor) -> Tensor:
        raw = self._raw(actions)
        return self._standardize(raw).clamp_(-_LARGEST, _LARGEST) if self._standardize else raw.float() * 2

    def _raw(self, actions: Tensor) -> Tensor:
        if self._features is not None:
            return self._features[self._space.index(actions)].double()
        return action_columns(actions, self._space, torch.float64)


def step_inputs(horizon: int, count: int, device: torch.device) -> Tensor:
    """[horizon, at most `count`]: slow cosines of the step, which span every function of it if they are enough."""
    steps = torch.arange(horizon, dtype=torch.float32, device=device)[:, None] + 0.5
    waves = torch.arange(1, min(count, max(horizon - 1, 1)) + 1, dtype=torch.float32, device=device)
    return (steps * waves * (math.pi / horizon)).cos() / waves.sqrt()


def _few_values(vectors: Tensor, categories: list[bool]) -> dict[int, Tensor]:
    """The values of each entry that has two, or that is a category with a few, while their codes are not too many."""
    found, room = {}, _MOST_CODES
    for entry, column in enumerate(vectors.T):
        most = min(tuned.DISCRETE_VALUES if categories[entry] else 2, room)
        if len(column[:: max(1, len(column) // 512)].unique()) > most:
            continue
        values = column.unique()
        if 1 < len(values) <= most:
            found[entry], room = values, room - len(values)
    return found
