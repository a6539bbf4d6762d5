"""The logs and the target as the baselines see them, one step at a time, and the estimate that they return."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Observations, leaves, map_leaves
from qmmr_torch.errors import InputError
from qmmr_torch.levels.augmenting import prepared
from qmmr_torch.levels.devices import resolve_device
from qmmr_torch.levels.settings import check_count, check_number, resolve_horizon
from qmmr_torch.policies.target import Target

PairFunction = Callable[[Observations, Tensor], Tensor]
"""A function of a batch of observations and of actions, both as logged."""

_PAIRS_AT_ONCE = 4096


@dataclass(frozen=True)
class Estimate:
    """A baseline's estimate of the target's return, with an interval and a bound on its error where it has them."""

    estimate: float
    interval: tuple[float, float] | None = None
    bound: float | None = None


@dataclass(frozen=True)
class Level:
    """The logged pairs of one 0-based step.

    Attributes:
        owners, rows: [pairs], each pair's episode, and its row in the logs. These two are on the CPU.
        sample_weights: [pairs], those of their episodes.
        ends: [pairs], whether the return stops here: the episode terminated, or this is the horizon's last step.
        continues: [pairs], whether the pair's episode is at the next level. One that does neither was truncated.
    """

    step: int
    owners: Tensor
    rows: Tensor
    observations: Observations
    actions: Tensor
    rewards: Tensor
    sample_weights: Tensor
    ends: Tensor
    continues: Tensor

    @property
    def truncated(self) -> Tensor:
        return ~self.ends & ~self.continues

    def inheritance(self, shares: Tensor) -> Tensor:
        """The factor by which the pairs that continue make up for the `shares` of those that were truncated."""
        return shares[~self.ends].sum() / shares[self.continues].sum()


class Problem:
    """Checked settings, with the logs' levels and the target's expectations in float64 on one device.

    `shared` keeps work that depends on the logs alone, such as a model of the dynamics, for the next policy.
    """

    def __init__(
        self,
        episodes: Episodes,
        policy: object,
        horizon: int | None,
        discount: float,
        confidence: float,
        seed: int,
        device: str | torch.device,
        shared: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(episodes, Episodes):
            raise InputError(f"episodes must be Episodes, from load() or collect(), not a {type(episodes).__name__}.")
        if not len(episodes):
            raise InputError("There are no episodes: the logs are empty.")
        check_number("discount", discount, 0, 1)
        check_number("confidence", confidence, 0, 1, open_low=True, open_high=True)
        check_count("seed", seed, low=0)
        self.episodes, self._policy, self.seed = episodes, policy, int(seed)
        self.discount, self.confidence = float(discount), float(confidence)
        self.horizon = resolve_horizon(episodes, horizon)
        self.steps = range(min(self.horizon, int(episodes.lengths.max())))
        try:
            self.episodes, self._policy = prepared(episodes, policy, masks=False)
        except InputError as error:  # not every baseline needs the policy
            self._policy = error
        self.device, self.shared = resolve_device(device), {} if shared is None else shared
        if self.episodes is not episodes:
            self.shared = self.shared.setdefault("by state", {}).setdefault(self.episodes, {})
        weights = episodes.weights
        weights = torch.ones(len(episodes), dtype=torch.float64, device="cpu") if weights is None else weights
        self.sample_weights = (weights / weights.mean()).to(self.device)  # [episodes]

    def mean(self, values: Tensor) -> float:
        """The weighted mean of one value an episode."""
        return (self.sample_weights * values).mean().item()

    @property
    def policy(self) -> object:
        """The target, for `episodes`."""
        if isinstance(self._policy, InputError):
            raise self._policy
        return self._policy

    @cached_property
    def target(self) -> Target:
        target = Target(self.policy, self.episodes, seed=self.seed, device=self.device)
        for doubt in target.doubts:
            warnings.warn(doubt, stacklevel=1)
        return target

    def first_shares(self, shares: Tensor) -> Tensor:
        """From one share an episode to those of the first level's pairs, which make up for episodes without a step."""
        logged = (self.episodes.lengths > 0).to(shares.device)
        return shares if bool(logged.all()) else shares[logged] * shares.sum() / shares[logged].sum()

    def first_values(self, q: PairFunction) -> Tensor:
        """[episodes], Q(s, π) at each first state. Where the target cannot act, it is the mean of the others."""
        episodes = self.episodes
        owners, rows = episodes.at_level(0)
        values = torch.zeros_like(self.sample_weights)
        values[owners] = self.expect(q, episodes.observations_at(rows, self.device), 0, rows)
        if len(lost := ((episodes.lengths == 0) & self.target.final_states).nonzero()[:, 0]):
            finals, final_rows = self._final_states(lost)
            values[lost] = self.expect(q, finals, 0, final_rows)
        known = ((episodes.lengths > 0) | self.target.final_states).to(self.device)
        return values.where(known, values @ self.sample_weights / self.sample_weights[known].sum())

    def level(self, step: int) -> Level:
        episodes, device = self.episodes, self.device
        owners, rows = episodes.at_level(step)
        last = episodes.lengths[owners] == step + 1
        ends = (last & episodes.terminated[owners]) | (step + 1 == self.horizon)
        return Level(
            step,
            owners,
            rows,
            episodes.observations_at(rows, device),
            episodes.actions[rows].to(device),
            episodes.rewards[rows].to(device, torch.float64),
            self.sample_weights[owners],
            ends.to(device),
            (~last & ~ends).to(device),
        )

    def expect(self, function: PairFunction, observations: Observations, step: int, rows: Tensor | None) -> Tensor:
        """f(s, π), [states, ...]: exact where the actions can be listed, else by stratified samples."""
        mix, count = self.target.mix(observations, step, rows), len(leaves(observations)[0])
        actions, options = mix.actions.expand(count, *mix.actions.shape[1:]), mix.actions.shape[1]
        probabilities = mix.probabilities.double()
        # Rounding in the policy's own type would lose or add mass at every level.
        probabilities = probabilities / probabilities.sum(1, keepdim=True)
        parts = []
        for states in torch.arange(count, device=self.device).split(max(1, _PAIRS_AT_ONCE // options)):
            repeated = take(observations, states.repeat_interleave(options))
            values = function(repeated, actions[states].flatten(0, 1)).double().unflatten(0, (len(states), options))
            parts.append(torch.einsum("sa,sa...->s...", probabilities[states], values))
        return torch.cat(parts)

    def backward(self, regress: Callable[[Level, Tensor, Tensor], PairFunction]) -> Tensor:
        """Fitted Q-evaluation. Returns Q_0(s, π) at each episode's first state.

        From the last step to the first, `regress(level, targets, weights)` fits Q_h to r + γ·Q_{h+1}(s', π).
        """
        q = None
        for step in reversed(self.steps):
            level = self.level(step)
            future = torch.zeros_like(level.rewards)
            for pairs, observations, rows in self.next_states(level):
                assert q is not None
                future[pairs] = self.expect(q, observations, step + 1, rows)
            weights = level.sample_weights * self.truncation_weights(level)
            q = regress(level, level.rewards + self.discount * future, weights)
        assert q is not None
        return self.first_values(q)

    def next_states(self, level: Level) -> Iterator[tuple[Tensor, Observations, Tensor | None]]:
        """Masks of the pairs whose return goes on in a known state, each with those states and their logged rows.

        A truncated episode's next state is its final one.
        """
        rows = level.rows[level.continues.cpu()] + 1
        if len(rows):
            yield level.continues, self.episodes.observations_at(rows, self.device), rows
        if bool((known := self._cut_in_known_states(level)).any()):
            yield known, *self._final_states(level.owners[known.cpu()])

    def truncation_weights(self, level: Level) -> Tensor:
        """[pairs]. A pair that was truncated in an unknown state weighs 0, and the pairs that go on share its weight,
        so that terminations keep their true frequency.
        """
        goes_on, shares = level.continues | self._cut_in_known_states(level), level.sample_weights
        return torch.where(goes_on, shares[~level.ends].sum() / shares[goes_on].sum(), level.ends.double())

    def _cut_in_known_states(self, level: Level) -> Tensor:
        return level.truncated & self.target.final_states[level.owners].to(self.device)

    def _final_states(self, owners: Tensor) -> tuple[Observations, Tensor | None]:
        finals = map_leaves(lambda leaf: leaf[owners].to(self.device), self.episodes.final_observations)
        return finals, self.episodes.steps + owners if self.target.per_row else None


def take(observations: Observations, indices: Tensor) -> Observations:
    return map_leaves(lambda leaf: leaf[indices], observations)
