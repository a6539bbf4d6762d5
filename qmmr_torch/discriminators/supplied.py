"""Features from a user's own function."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from qmmr_torch.data.spaces import Observations, map_leaves
from qmmr_torch.discriminators.features import Dense, Rows
from qmmr_torch.errors import InputError
from qmmr_torch.levels.augmenting import ADDED, LOGGED, separate
from qmmr_torch.levels.devices import WIDE, on_host_if_needed
from qmmr_torch.levels.levels import Level
from qmmr_torch.policies.protocol import seeded

_PROBED = 16  # states, and actions in each


def features_of(function: Callable[[Observations, Tensor], Tensor], level: Level, name: str) -> Dense:
    """Features that a user's function of (observations, actions), both as logged, gives as [batch, d]."""
    run, place = level.run, f"at step {level.step}"
    placed = on_host_if_needed(lambda *pairs: _as_wide(function(*pairs)))
    form = "as logged"
    if separate(level.observations)[1]:
        form = f"with observations as a dict: {LOGGED!r} holds the logged ones, and {ADDED!r} the rest of the state"

    def given(observations: Observations, actions: Tensor, width: int | None) -> Tensor:
        try:
            with torch.no_grad(), seeded(run.seed):
                values = placed(observations, actions).detach().to(run.device)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{name} failed {place} with {error!r}. The arguments are (observations, actions), {form}."
            ) from error
        if values.ndim != 2 or len(values) != len(actions) or not values.shape[1]:
            raise InputError(f"{name} must return [{len(actions)}, d] {place}, but gave {list(values.shape)}.")
        if width not in (None, values.shape[1]):
            raise InputError(
                f"{name} gave {width} columns for one batch and {values.shape[1]} for another {place}. "
                "The number must not depend on the batch: give one_hot its num_classes, for example."
            )
        return values

    spelled = _spelling(lambda observations, actions: given(observations, actions, None), level)

    def call(observations: Observations, actions: Tensor, width: int | None) -> Tensor:
        return given(observations, spelled(actions), width)

    def logged(rows: Rows) -> Tensor:
        if not len(level.actions[rows]):
            return run.zeros(0, size)
        return checked(call(map_leaves(lambda leaf: leaf[rows], level.observations), level.actions[rows], size))

    def expected(rows: Rows) -> Tensor:
        observations = map_leaves(lambda leaf: leaf[rows], level.observations)
        count, mix = len(level.owners[rows]), level.mix
        total, shares = run.zeros(count, size), in_wide(mix.probabilities[rows], run.wide)
        actions = mix.actions.expand(len(level.owners), *mix.actions.shape[1:])[rows].to(level.actions.dtype)
        for choice in range(actions.shape[1] if count else 0):
            total.addcmul_(call(observations, actions[:, choice].contiguous(), size), shares[:, choice, None])
        return checked(total)

    def checked(values: Tensor) -> Tensor:
        if not bool(values.norm().square().isfinite()):  # the Gram matrix holds the squares
            raise InputError(f"{name} gave values {place} that are NaN, infinite or too large to square.")
        return values

    size = call(*_example(level), None).shape[1]
    return Dense(level, size, run.wide, logged, expected)


def _as_wide(values: object) -> Tensor:
    return values.to(WIDE) if isinstance(values, Tensor) else torch.as_tensor(values, dtype=WIDE, device="cpu")


def in_wide(probabilities: Tensor, wide: torch.dtype) -> Tensor:
    """Rows that sum to 1 in the wide type. Rounding in the policy's own type would lose or add mass at every level."""
    probabilities = probabilities.to(wide)
    return probabilities / probabilities.sum(1, keepdim=True)


def _spelling(features: Callable[[Observations, Tensor], Tensor], level: Level) -> Callable[[Tensor], Tensor]:
    """Where the reader gave the actions codes, a function may be written for those, or for the actions as logged.

    It gets them as logged, unless it then fails or tells fewer actions apart.
    """
    episodes = level.run.episodes
    if not any(column.kind in ("one-hot rows", "numbered labels") for column in episodes.reading.of("action")):
        return lambda codes: codes
    observations, actions = _example(level, _PROBED)
    space = episodes.action_space
    choices = space.item(torch.arange(min(space.choices or 0, _PROBED), device=actions.device)).to(actions.dtype)

    def told_apart(spelled: Callable[[Tensor], Tensor]) -> int:
        with suppress(InputError):
            each = [features(observations, spelled(code.expand_as(actions).contiguous())) for code in choices]
            return len(torch.stack(each).flatten(1).cpu().unique(dim=0))
        return 0

    as_logged = told_apart(episodes.logged_actions)
    if as_logged < len(choices) and as_logged < told_apart(lambda codes: codes):
        return lambda codes: codes
    return episodes.logged_actions


def _example(level: Level, count: int = 2) -> tuple[Observations, Tensor]:
    """Pairs on which to try a function: the level's own, since it may know no others."""
    run, first = level.run, torch.arange(count, device="cpu") * len(level.actions) // count
    if len(level.actions):
        return map_leaves(lambda leaf: leaf[first], level.observations), level.actions[first]
    # A shard with no episodes left still needs d.
    actions = run.episodes.actions[first].to(run.device, level.actions.dtype)
    return run.episodes.observations_at(first, run.device), actions
