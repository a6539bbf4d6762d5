"""Q-MMR with infinitely many episodes: the population weights, and what controls their size."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.population.mdp import FiniteMDP, as_real
from qmmr_torch.population.spans import LinearSpan, Span, TabularSpan


class Population:
    """The paper's Section 4 for one MDP, two policy tables and a linear class. Levels count from 0.

    `features` is `[S, A, d]`, `[horizon, S, A, d]` for a class that differs by level, or None for the tabular class,
    whose feature s · A + a is the indicator of (s, a). Functions are 0 once an episode has ended, and on the states
    that no policy can reach at a level.
    """

    def __init__(self, mdp: FiniteMDP, behavior: Any, target: Any, horizon: int, features: Any = None) -> None:
        self.mdp, self.horizon = mdp, horizon
        self._target = mdp.policy_table(target, horizon, "target")
        self._data = mdp.occupancies(mdp.policy_table(behavior, horizon, "behavior"), horizon).flatten(1)
        reachable = mdp.reachable(horizon).repeat_interleave(mdp.shape[1], 1)
        self._spans: list[Span]
        if features is None:
            self._spans = list(map(TabularSpan, self._data, reachable))
            return
        features = as_real(features, "features")
        if features.shape[:-1] not in (mdp.shape, (horizon, *mdp.shape)) or not features.numel():
            raise InputError(
                f"features must be [states, actions, d] or [horizon, states, actions, d], with {mdp.shape[0]} states "
                f"and {mdp.shape[1]} actions, not {list(features.shape)}."
            )
        self._spans = list(map(LinearSpan, self._data, reachable, features.flatten(-3, -2).expand(horizon, -1, -1)))

    @cached_property
    def feature_dynamics(self) -> Tensor:
        """ψ, `[horizon, d]`: the moments that each level's weights must match."""
        moments = [self._spans[0].moments((self.mdp.initial[:, None] * self._target[0]).reshape(-1, 1))]
        for level in range(self.horizon - 1):
            moments.append(self._advance(level, moments[-1]))
        return torch.stack(moments)[..., 0]

    @cached_property
    def weights(self) -> Tensor:
        """w*, `[horizon, S, A]`: of least second moment among the weights of least matching loss."""
        levels = [span.represent(psi[:, None]) for span, psi in zip(self._spans, self.feature_dynamics, strict=True)]
        return torch.stack(levels).reshape(self.horizon, *self.mdp.shape)

    @property
    def matching_loss(self) -> Tensor:
        """`[horizon]`: the population loss over ‖θ‖₂ ≤ 1. It is positive only where the behavior misses a direction."""
        measures = (self._data * self.weights.flatten(1))[..., None]
        matched = torch.stack([span.moments(each) for span, each in zip(self._spans, measures, strict=True)])
        return (matched[..., 0] - self.feature_dynamics).norm(dim=1)

    @property
    def coverage(self) -> Tensor:
        """`[horizon]`: the second moment ‖w*_h‖ under the behavior, as a root."""
        return (self._data * self.weights.flatten(1).square()).sum(1).sqrt()

    @property
    def target_coverage(self) -> Tensor:
        """`[horizon]`: sup_f E_π[f] / ‖f‖, under the true occupancy. It equals `coverage` under completeness."""
        occupancies = self.mdp.occupancies(self._target, self.horizon).reshape(self.horizon, -1, 1)
        return torch.cat([span.data_norm(span.moments(d)) for span, d in zip(self._spans, occupancies, strict=True)])

    @property
    def leverage(self) -> Tensor:
        """κ, `[horizon]`. Infinite where some function vanishes on the data but not on every reachable pair."""
        return self._data.new_tensor([span.leverage for span in self._spans])

    @property
    def dimension(self) -> Tensor:
        """`[horizon]`: the rank of Σ_h."""
        return self._data.new_tensor([span.dimension for span in self._spans], dtype=torch.int64)

    def value(self, discount: float = 1.0) -> float:
        """The limit of the estimate, Σ_h E[w*_h r_h]. It is J(π) if Q^π is in the class and the loss is 0."""
        rewards = (self._data * self.weights.flatten(1)) @ self.mdp.mean_rewards.flatten()
        return sum(discount**level * reward for level, reward in enumerate(rewards.tolist()))

    def transition_matrix(self, level: int) -> Tensor:
        """B, `[d, d]`, with ψ[level + 1] = B ψ[level]."""
        self._check_not_last(level)
        return self._advance(level, torch.ones_like(self.feature_dynamics[0]).diag())

    def projected_backup(self, level: int, function: Any) -> Tensor:
        """`[S, A]`: the least-squares fit, in this level's span, of the next level's `function [S, A]` at (s', π)."""
        self._check_not_last(level)
        function = as_real(function, "function")
        if function.shape != self.mdp.shape:
            raise InputError(f"function must be a table {list(self.mdp.shape)}, not {list(function.shape)}.")
        expected = self.mdp.continuation.flatten(0, 1) @ (self._target[level + 1] * function).sum(1)
        span = self._spans[level]
        return span.represent(span.moments((self._data[level] * expected)[:, None])).reshape(self.mdp.shape)

    @cached_property
    def stability(self) -> Tensor:
        """ρ, `[horizon, horizon]`: at [t, h], the sup-norm of the projected backups from level h down to level t.

        The diagonal is 1, and entries below it are 0. A class that is not tabular needs SciPy for linear programs.
        """
        result = torch.ones_like(self._data[:, 0]).diag()
        for first, last, moments in self._transported():
            result[first, last] = self._spans[last].sup_norm(moments)
        return result

    @cached_property
    def stability_bound(self) -> Tensor:
        """The paper's upper bound on `stability`, max over pairs of ‖Σ_h^(−1/2) B_(h−1) ⋯ B_t φ‖₂."""
        result = torch.ones_like(self._data[:, 0]).diag()
        for first, last, moments in self._transported():
            result[first, last] = self._spans[last].data_norm(moments).max()
        return result

    def weights_on(self, episodes: Episodes) -> Tensor:
        """`[horizon, episodes]`: w* at the logged pairs, and 0 once an episode has ended."""
        states, actions = episodes.observations, episodes.actions
        for values, count, name in zip((states, actions), self.mdp.shape, ("states", "actions"), strict=True):
            if not _are_indices(values, count):
                raise InputError(f"The episodes are not from this MDP, whose {name} are the integers 0 to {count - 1}.")
        assert isinstance(states, Tensor)
        result = self._data.new_zeros(self.horizon, len(episodes))
        for level, weights in enumerate(self.weights):
            running, rows = episodes.at_level(level)
            result[level, running] = weights[states[rows], actions[rows]]
        return result

    def tracking_error(self, episodes: Episodes, weights: Any) -> Tensor:
        """`[horizon]`: ‖w_h − w*_h‖_n for sample `weights [horizon, episodes]`."""
        weights = as_real(weights, "weights")
        if weights.shape != (self.horizon, len(episodes)):
            raise InputError(f"weights must have shape {[self.horizon, len(episodes)]}, not {list(weights.shape)}.")
        return (weights - self.weights_on(episodes)).square().mean(1).sqrt()

    def _advance(self, level: int, moments: Tensor) -> Tensor:
        """B · moments: reweight the data to match them, take the logged step, and then the target's action."""
        measures = self._data[level, :, None] * self._spans[level].represent(moments)
        states = self.mdp.continuation.flatten(0, 1).T @ measures
        return self._spans[level + 1].moments((states[:, None] * self._target[level + 1, ..., None]).flatten(0, 1))

    def _transported(self) -> Iterator[tuple[int, int, Tensor]]:
        """For each t < h, the columns B_(h−1) ⋯ B_t φ(s, a) of all pairs."""
        point_masses = torch.ones_like(self._data[0]).diag()
        for first in range(self.horizon - 1):
            moments = self._spans[first].moments(point_masses)
            for level in range(first, self.horizon - 1):
                moments = self._advance(level, moments)
                yield first, level + 1, moments

    def _check_not_last(self, level: int) -> None:
        if not 0 <= level < self.horizon - 1:
            raise InputError(f"level must be from 0 to horizon − 2 = {self.horizon - 2}, not {level}.")


def _are_indices(values: object, count: int) -> bool:
    if not isinstance(values, Tensor) or values.ndim != 1 or values.dtype != torch.int64:
        return False
    return bool(((values >= 0) & (values < count)).all())
