"""The logs and the target as the baselines see them, one step at a time, and the estimate that they return."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Observations, leaves, map_leaves
from qmmr_torch.errors import InputError
from qmmr_torch.levels.settings import check_count, check_number, resolve_device, resolve_horizon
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
        ends: [pairs], whether the return stops here: the episode terminated, or this is the horizon's last step.
        continues: [pairs], whether the pair's episode is at the next level. One that does neither was cut.
    """

    step: int
    owners: Tensor
    rows: Tensor
    observations: Observations
    actions: Tensor
    rewards: Tensor
    ends: Tensor
    continues: Tensor

    @property
    def cut(self) -> Tensor:
        return ~self.ends & ~self.continues


class Problem:
    """Checked settings, with the logs' levels and the target's expectations in float64 on one device."""

    def __init__(
        self,
        episodes: Episodes,
        policy: object,
        horizon: int | None,
        discount: float,
        confidence: float,
        seed: int,
        device: str | torch.device,
    ) -> None:
        if not isinstance(episodes, Episodes):
            raise InputError(f"episodes must be Episodes, from load() or collect(), not a {type(episodes).__name__}.")
        if not len(episodes):
            raise InputError("There are no episodes: the logs are empty.")
        check_number("discount", discount, 0, 1)
        check_number("confidence", confidence, 0, 1, open_low=True, open_high=True)
        check_count("seed", seed, low=0)
        self.episodes, self.policy, self.seed = episodes, policy, int(seed)
        self.discount, self.confidence = float(discount), float(confidence)
        self.horizon = resolve_horizon(episodes, horizon)
        self.steps = range(min(self.horizon, int(episodes.lengths.max())))
        chosen = resolve_device(device)
        self.device = torch.device("cpu") if chosen.type == "mps" else chosen  # MPS has no float64

    @cached_property
    def target(self) -> Target:
        return Target(self.policy, self.episodes, seed=self.seed, device=self.device)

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
            q = regress(level, *self._backup(level, q))
        assert q is not None
        return self.expect(q, level.observations, 0, level.rows)

    def _backup(self, level: Level, next_q: PairFunction | None) -> tuple[Tensor, Tensor]:
        """A cut episode's next state is its final observation. Where the logs lack that, the pair weighs 0 and the
        pairs that continue share its weight, so that terminations keep their true frequency.
        """
        future, weights, cut = torch.zeros_like(level.rewards), torch.ones_like(level.rewards), level.cut
        if next_q is None:
            return level.rewards, weights
        rows = level.rows[level.continues.cpu()] + 1
        following = self.episodes.observations_at(rows, self.device)
        future[level.continues] = self.expect(next_q, following, level.step + 1, rows)
        if bool(cut.any()):
            if self.episodes.final_observations is None or self.target.per_row:
                weights[level.continues], weights[cut] = 1 + int(cut.sum()) / len(rows), 0.0
            else:
                finals = take(self.episodes.final_observations, level.owners[cut.cpu()])
                finals = map_leaves(lambda leaf: leaf.to(self.device), finals)
                future[cut] = self.expect(next_q, finals, level.step + 1, None)
        return level.rewards + self.discount * future, weights


def take(observations: Observations, indices: Tensor) -> Observations:
    return map_leaves(lambda leaf: leaf[indices], observations)
