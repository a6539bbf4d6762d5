"""A critic for states that repeat: the logged frequencies are the model, and dynamic programming gives V."""

import torch
from torch import Tensor

from qmmr_torch.critics.drift import pairs_drift
from qmmr_torch.critics.protocol import Outside, Simulation
from qmmr_torch.critics.transitions import Steps, Transitions, unflatten
from qmmr_torch.data.spaces import Observations, Space
from qmmr_torch.policies.target import Target
from qmmr_torch.tuned import learned as tuned

_MOST_VALUES = 2**24  # of Q, over all levels
_LEANING = 0.3  # the share of the guesses' errors that is taken to lean one way


class Counts:
    """The sample's S distinct states and A actions. Tables are [S, A], and each pair's successors are kept sparse."""

    def __init__(self, data: Transitions, space: Space, like: Observations) -> None:
        self.data, self.space = data, space
        seen = torch.cat([data.states, data.successors[data.continues]])
        self._hashes, numbers = _hashes(seen).unique(return_inverse=True)
        self.shape = len(self._hashes), space.choices or 0
        self.observations = unflatten(seen.new_zeros(self.shape[0], seen.shape[1]).index_copy_(0, numbers, seen), like)
        self.states, self.next = numbers[: len(data)], numbers[len(data) :]
        self.pairs = self.states * self.shape[1] + space.index(data.actions)
        self.counts, self.weights = self._total(torch.ones_like(data.weights)), self._total(data.weights)
        self.rewards, self.ending = (self.mean(each) for each in (data.rewards, data.terminated))
        self.known = self._total(data.weights * data.continues)
        moves, places = (self.pairs[data.continues] * self.shape[0] + self.next).unique(return_inverse=True)
        self._sources, self._destinations = moves // self.shape[0], moves % self.shape[0]
        chances = _sums(places, data.weights[data.continues], len(moves))
        self._chances = chances / self.known.flatten()[self._sources]

    @staticmethod
    def repeat(data: Transitions) -> int | None:
        """The number of distinct states, if most steps share theirs with others."""
        distinct = len(_hashes(data.states).unique())
        return distinct if distinct < tuned.DISTINCT_SHARE * len(data) else None

    @staticmethod
    def fits(distinct: int, space: Space, depth: int) -> bool:
        return distinct * (space.choices or _MOST_VALUES) * depth <= _MOST_VALUES

    def look_up(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Each flat state's number, and whether the sample has it."""
        hashes = _hashes(states)
        numbers = torch.searchsorted(self._hashes, hashes).clamp(max=self.shape[0] - 1)
        return numbers, self._hashes[numbers] == hashes

    def mean(self, values: Tensor) -> Tensor:
        """[N] values at the sample's steps -> each pair's mean, or 0."""
        return (self._total(values * self.data.weights) / self.weights).nan_to_num(0.0)

    def expected(self, values: Tensor) -> Tensor:
        """[S] -> each pair's mean at its successors, if the episode goes on."""
        sums = _sums(self._sources, self._chances * values[self._destinations], self.counts.numel())
        return sums.view(self.shape).where(self.known > 0, values.mean())

    def arrivals(self, visits: Tensor) -> Tensor:
        """The probabilities [S] that those of the pairs lead to."""
        flows = (visits * (1 - self.ending)).flatten()[self._sources] * self._chances
        return _sums(self._destinations, flows, self.shape[0])

    def _total(self, values: Tensor) -> Tensor:
        return _sums(self.pairs, values, self.shape[0] * self.shape[1]).view(self.shape)


class CountCritic:
    """Exact in its model. It raises `InputError` if the target fails in a logged state at another step than its own."""

    def __init__(self, model: Counts, steps: Steps, target: Target) -> None:
        self._model, self._steps, data = model, steps, model.data
        levels = range(steps.depth if target.step_dependent else 1)
        policies = [target.mix(model.observations, step).probabilities.double() for step in levels]
        policies = [each / each.sum(1, keepdim=True) for each in policies] * (steps.depth // len(policies))
        self._values = data.rewards.new_zeros(steps.depth + 1, model.shape[0])
        self._action_values = data.rewards.new_zeros(steps.depth, *model.shape)
        self._futures, spreads = torch.zeros_like(self._action_values), data.rewards.new_zeros(steps.depth)
        for step in reversed(range(steps.depth)):
            self._futures[step] = model.expected(self._values[step + 1])
            logged = model.rewards + steps.run.discount * (1 - model.ending) * self._futures[step]
            self._action_values[step], spreads[step] = _completed(logged, model.counts > 0)
            self._values[step] = (self._action_values[step] * policies[step]).sum(1)

        starts = _sums(model.states, data.weights * (data.steps == 0), model.shape[0])
        states, (self._visits, guesses) = starts / starts.sum(), data.rewards.new_zeros(2, *model.shape)
        survival, unseen = data.rewards.new_zeros(2, steps.depth)
        unknown = (model.counts == 0) | ((model.known == 0) & (model.ending < 1))
        for step, policy in enumerate(policies):
            visits = states[:, None] * policy
            survival[step], unseen[step] = visits.sum(), (visits * unknown).sum()
            self._visits += steps.discounts[step] * visits
            guesses += steps.discounts[step] * spreads[step] * visits * unknown
            states = model.arrivals(visits)
        self.unseen_share = float(steps.discounts @ unseen / (steps.discounts @ survival))

        # A pair that was logged once has no residual to show its noise, which is taken to be that of the others.
        outcomes = self._outcomes(steps.depth // 2)
        noise = (outcomes - model.mean(outcomes).flatten()[model.pairs]).square().sum() / self._freedom
        unshown = (self._visits * (model.counts == 1)).square().sum() * noise
        deviation = (guesses.square().sum() + (_LEANING * guesses.sum()).square() + unshown).sqrt()
        outside = Outside(unseen * 0, unseen * 0, unseen.new_zeros(steps.entries))
        self._simulation = Simulation(unseen * 0, survival, deviation, outside)

    @property
    def timed(self) -> bool:
        """Whether what follows a pair depends on the step, so that counts over all steps are wrong."""
        model, tried = (
            self._model,
            (self._model.data.rewards, self._outcomes(0), self._outcomes(self._steps.depth // 2)),
        )
        usable = model.data.continues | model.data.terminated
        return any(pairs_drift(each[usable], model.pairs[usable], model.data.steps[usable]) for each in tried)

    def values(self, states: Tensor, levels: Tensor) -> Tensor:
        numbers, found = self._model.look_up(states)
        return self._values[levels, numbers].where(found, self._values.mean(1)[levels])

    def judge(self, rows: Transitions) -> tuple[Tensor, Tensor, Tensor]:
        model = self._model
        (states, found), actions = model.look_up(rows.states), model.space.index(rows.actions)
        futures = self.values(rows.successors, rows.levels + 1)
        futures = futures.where(rows.continues, self._futures[rows.levels, states, actions]) * ~rows.terminated
        values = self._action_values[rows.levels, states, actions].where(found, self._values.mean(1)[rows.levels])
        pair_shares = (model.mean(model.data.emphasis) * model.weights)[states, actions]
        ratios = (self._visits[states, actions] / pair_shares).nan_to_num(0.0, 0.0) * found
        return values, futures, ratios * rows.emphasis

    def simulate(self, noise: float) -> Simulation:
        return self._simulation

    def optimism(self, residuals: Tensor, rows: Transitions) -> Tensor:
        return (len(self._model.data) / self._freedom).sqrt()

    @property
    def _freedom(self) -> Tensor:
        return (self._model.counts - 1).clamp(min=0).sum().clamp(min=1)

    def _outcomes(self, level: int) -> Tensor:
        """[N], r + γV(s′) at the sample's steps, as if all were at one level."""
        model, data = self._model, self._model.data
        futures = self._futures[level].flatten()[model.pairs] * ~data.terminated
        futures[data.continues] = self._values[level + 1][model.next]
        return data.rewards + self._steps.run.discount * futures


def _completed(values: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Q [S, A] with a guess for each unseen pair, and by how much such a guess misses the pairs that were seen.

    The guess is the mean of the state's seen pairs, plus the action's usual distance from that mean.
    """
    choices = seen.sum(1, keepdim=True)
    by_state = ((values * seen).sum(1, keepdim=True) / choices).where(choices > 0, (values * seen).sum() / seen.sum())
    compared = seen & (choices > 1)
    by_action = ((values - by_state) * compared).sum(0) / compared.sum(0).clamp(min=1)
    guesses = by_state + by_action
    misses = ((values - by_state).square() * compared).sum() / (choices - 1).clamp(min=0).sum()
    blind = ((values - by_state.mean()).square() * seen).sum() / seen.sum()
    return values.where(seen, guesses), misses.where(compared.any(), blind).sqrt()


def _sums(places: Tensor, values: Tensor, size: int) -> Tensor:
    return values.new_zeros(size).index_put_((places,), values, accumulate=True)


def _hashes(states: Tensor) -> Tensor:
    """[B] int64, equal for equal flat states. The products wrap around, which is what mixes them."""
    bits = (states.nan_to_num(torch.pi * 1e300) + 0.0).view(torch.int64)
    factors = torch.randint(2**62, bits.shape[1:], generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    return ((bits ^ (bits >> 32)) * (2 * factors.to(bits.device) + 1)).sum(1)
