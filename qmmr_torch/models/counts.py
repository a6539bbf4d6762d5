"""A model for states that repeat: what followed each pair in the logs."""

from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch.encoding.encoder import sortable
from qmmr_torch.models.protocol import Forecast, uniform
from qmmr_torch.models.transitions import Pairs, Sample, Transitions
from qmmr_torch.tuned import learned as tuned

_MOST_VALUES = 2**24  # of Q, over all levels


class Counts:
    """The sample's S distinct states and A actions. Tables are [S, A], and each pair's successors are kept sparse."""

    name = "counts"

    def __init__(self, sample: Sample) -> None:
        self.data, self.space = data, space = sample.data, sample.run.action_space
        seen = torch.cat([data.states, data.successors[data.continues]])
        self._hashes, numbers = _hashes(seen).unique(return_inverse=True)
        self.shape = len(self._hashes), space.choices or 0
        self.distinct = seen.new_zeros(self.shape[0], seen.shape[1]).index_copy_(0, numbers, seen)
        self.states, self.next = numbers[: len(data)], numbers[len(data) :]
        self.pairs = self.states * self.shape[1] + space.index(data.actions)
        self.counts, self.weights = self.total(torch.ones_like(data.weights)), self.total(data.weights)
        self.rewards, self.ending = (self.mean(each) for each in (data.rewards, data.terminated))
        self.known = self.total(data.weights * data.continues)
        moves, places = (self.pairs[data.continues] * self.shape[0] + self.next).unique(return_inverse=True)
        self._sources, self._destinations = moves // self.shape[0], moves % self.shape[0]
        chances = sums(places, data.weights[data.continues], len(moves))
        self._chances = chances / self.known.flatten()[self._sources]

    @staticmethod
    def can_count(data: Transitions, choices: int, depth: int) -> bool:
        """Whether most steps share their state with others, and Q fits in memory."""
        distinct = len(_hashes(data.states).unique())
        return distinct < tuned.DISTINCT_SHARE * len(data) and distinct * choices * depth <= _MOST_VALUES

    def look_up(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Each flat state's number, and whether the sample has it."""
        hashes = _hashes(states)
        numbers = torch.searchsorted(self._hashes, hashes).clamp(max=self.shape[0] - 1)
        return numbers, self._hashes[numbers] == hashes

    def total(self, values: Tensor) -> Tensor:
        """[N] values at the sample's steps -> each pair's sum."""
        return sums(self.pairs, values, self.shape[0] * self.shape[1]).view(self.shape)

    def mean(self, values: Tensor) -> Tensor:
        return (self.total(values * self.data.weights) / self.weights).nan_to_num(0.0)

    def expected(self, values: Tensor) -> Tensor:
        """[S] -> each pair's mean at its successors, if the episode goes on."""
        found = sums(self._sources, self._chances * values[self._destinations], self.counts.numel())
        return found.view(self.shape).where(self.known > 0, values.mean())

    def arrivals(self, visits: Tensor) -> Tensor:
        """The probabilities [S] that those of the pairs lead to."""
        flows = (visits * (1 - self.ending)).flatten()[self._sources] * self._chances
        return sums(self._destinations, flows, self.shape[0])

    def step(self, pairs: Pairs, generator: torch.Generator, draws: int = 1) -> Forecast:
        """One logged step from each pair, or else from its state, or else any; the same for all draws."""
        (order, cumulative, edges), choices = self._by_pair, self.shape[1]
        firsts = self.look_up(pairs.states)[0] * choices
        numbers = firsts + self.space.index(pairs.actions)
        low, high = edges[numbers], edges[numbers + 1]
        for wider in ((edges[firsts], edges[firsts + choices]), (edges[0], edges[-1])):
            low, high = (each.where(high > low, other) for each, other in zip((low, high), wider, strict=True))
        places = torch.searchsorted(cumulative, low.lerp(high, uniform(generator, low.device, len(low)).double()))
        rows, data = order[places.clamp(max=len(order) - 1)], self.data
        rewards = data.rewards[rows, None].expand(-1, 2)
        return Forecast(rewards, data.terminated[rows].double(), data.successors[rows].expand(draws, -1, -1))

    @cached_property
    def _by_pair(self) -> tuple[Tensor, Tensor, Tensor]:
        """The steps with a known outcome by pair, their running weight, and that weight before each pair."""
        data, rows = self.data, (self.data.continues | self.data.terminated).nonzero()[:, 0]
        pairs, order = self.pairs[rows].sort(stable=True)
        firsts = torch.searchsorted(pairs, torch.arange(self.counts.numel() + 1, device=pairs.device))
        cumulative = data.weights[rows[order]].cumsum(0)
        return rows[order], cumulative, torch.cat([cumulative.new_zeros(1), cumulative])[firsts]


def sums(places: Tensor, values: Tensor, size: int) -> Tensor:
    return values.new_zeros(size).index_put_((places,), values, accumulate=True)


def _hashes(states: Tensor) -> Tensor:
    """[B] int64, equal for equal flat states. The products wrap around, which is what mixes them."""
    bits = (sortable(states) + 0.0).view(torch.int64)
    factors = torch.randint(2**62, bits.shape[1:], generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    return ((bits ^ (bits >> 32)) * (2 * factors.to(bits.device) + 1)).sum(1)
