"""Features from a user's own function."""

from collections.abc import Callable

import torch
from torch import Tensor

from qmmr_torch.data.spaces import Observations, map_leaves
from qmmr_torch.discriminators.features import Dense, Rows
from qmmr_torch.errors import InputError
from qmmr_torch.levels import Level
from qmmr_torch.policies.protocol import seeded


def features_of(function: Callable[[Observations, Tensor], Tensor], level: Level, name: str) -> Dense:
    """Features that a user's function of (observations, actions), both as logged, gives as [batch, d]."""
    run, place = level.run, f"at step {level.step}"

    def call(observations: Observations, actions: Tensor) -> Tensor:
        try:
            with torch.no_grad(), seeded(run.seed):
                values = torch.as_tensor(function(observations, actions), device=run.device)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{name} failed {place} with {error!r}. It gets (observations, actions) as logged."
            ) from error
        if values.ndim != 2 or len(values) != len(actions) or not values.shape[1]:
            raise InputError(f"{name} must return [{len(actions)}, d] {place}, but gave {list(values.shape)}.")
        return values

    def logged(rows: Rows) -> Tensor:
        if not len(level.actions[rows]):
            return run.zeros(0, size)
        return checked(call(map_leaves(lambda leaf: leaf[rows], level.observations), level.actions[rows]))

    def expected(rows: Rows) -> Tensor:
        observations = map_leaves(lambda leaf: leaf[rows], level.observations)
        count = len(level.owners[rows])
        total = run.zeros(len(level.mixes), count, size)
        # Policies whose actions are enumerated share them, and so the calls.
        everyone = range(len(level.mixes))
        for policies in [everyone] if level.mixes[0].exact else [[policy] for policy in everyone]:
            actions = level.mixes[policies[0]].actions
            actions = actions.expand(len(level.owners), *actions.shape[1:])[rows].to(level.actions.dtype)
            for choice in range(actions.shape[1] if count else 0):
                values = call(observations, actions[:, choice].contiguous())
                for policy in policies:
                    total[policy].addcmul_(values, level.mixes[policy].probabilities[rows, choice, None])
        return checked(total)

    def checked(values: Tensor) -> Tensor:
        values = values.to(run.wide)
        if not bool(values.sum().isfinite()):
            raise InputError(f"{name} gave NaN or infinite values {place}.")
        return values

    # A shard with no episodes left still needs d, so the first rows of its logs are asked.
    first = torch.zeros(2, dtype=torch.int64, device="cpu")
    example = run.episodes.actions[first].to(run.device, level.actions.dtype)
    size = call(run.episodes.observations_at(first, run.device), example).shape[1]
    return Dense(level, size, run.wide, logged, expected)
