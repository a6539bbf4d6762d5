"""Logged episodes, stored flat: one row a step, episode after episode."""

import os
import warnings
from collections.abc import Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.arrays import CHUNK_ENTRIES, arrange, as_array, as_column, as_flags, as_tensor, is_whole
from qmmr_torch.data.checks import Place, check_behavior, check_finite, check_inside
from qmmr_torch.data.layouts import as_action_space, as_layout, infer_space
from qmmr_torch.data.spaces import Layout, Observations, Space, leaves, map_leaves, named_leaves
from qmmr_torch.errors import InputError

STEP_FIELDS = ("observations", "actions", "rewards", "behavior_log_prob", "source_rows", "target_probabilities")
EPISODE_FIELDS = ("lengths", "terminated", "final_observations")


@dataclass(frozen=True, eq=False, repr=False)
class Episodes:
    """Episodes of any lengths, as CPU tensors. Build them with `from_transitions`, `load` or `collect`.

    Attributes:
        observations, actions, rewards, behavior_log_prob: [steps, ...], with the types they were logged in.
        lengths: [episodes] int64.
        terminated: [episodes] bool. An episode that did not terminate was cut, and its future is unknown.
        final_observations: [episodes, ...], the state after each episode's last step, if the logs have it.
        source_rows: [steps], each row's position in the user's table, if the reader had to reorder the rows.
        categories: each text column's labels, in the order of their codes.
        target_probabilities: [steps, actions], the target policy's probabilities, if the logs have them.
    """

    observations: Observations
    actions: Tensor
    rewards: Tensor
    lengths: Tensor
    terminated: Tensor
    observation_space: Layout
    action_space: Space
    behavior_log_prob: Tensor | None = None
    final_observations: "Observations | None" = None
    source_rows: Tensor | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)
    target_probabilities: Tensor | None = None

    @staticmethod
    def from_transitions(
        observations: Any,
        actions: Any,
        rewards: Any,
        terminated: Any,
        truncated: Any,
        next_observations: Any = None,
        behavior_log_prob: Any = None,
        observation_space: Any = None,
        action_space: Any = None,
    ) -> "Episodes":
        """Check flat arrays or lists, one row a step, and split them into episodes at their end flags.

        A step with both flags terminated; an unfinished last episode was cut. Integers are categories unless a space
        (Gymnasium's or a `Space`) says otherwise. The episodes share memory with the arrays and never write to them.
        """
        rewards = as_column(rewards, "rewards")
        steps = len(rewards)
        terminated = as_flags(terminated, "terminated", steps)
        lengths = lengths_between(terminated | as_flags(truncated, "truncated", steps))
        lasts = lengths.cumsum() - 1
        layout = None if observation_space is None else as_layout(observation_space)
        actions = _rows_as_list(actions, steps, action_space)
        observations = arrange(_rows_as_list(observations, steps, observation_space), layout, "observations", steps)
        final_observations = None
        if next_observations is not None:
            next_observations = _rows_as_list(next_observations, steps, observation_space)
            next_observations = arrange(next_observations, layout or _shapes(observations), "next_observations", steps)
            _warn_if_unchained(observations, next_observations, lasts)
            final_observations = map_leaves(lambda leaf: leaf[lasts], next_observations)
        return assemble(
            observations,
            actions,
            rewards,
            lengths,
            terminated[lasts],
            final_observations=final_observations,
            behavior_log_prob=behavior_log_prob,
            observation_space=layout,
            action_space=action_space,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file, atomically and without pickle, that `load` reads back."""
        from qmmr_torch.data.storage import save_episodes  # which builds Episodes, and so imports this module

        save_episodes(self, path)

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        return f"Episodes({len(self):,} episodes, {self.steps:,} steps, {int(self.terminated.sum()):,} terminated)"

    @property
    def steps(self) -> int:
        """The number of logged steps in all episodes."""
        return len(self.rewards)

    @cached_property
    def offsets(self) -> Tensor:
        """Each episode's first row, [episodes] int64."""
        return self.lengths.cumsum(0) - self.lengths

    def returns(self, horizon: int | None = None, discount: float = 1.0) -> Tensor:
        """Each episode's discounted sum of the rewards logged in its first `horizon` steps, [episodes] float64."""
        totals = torch.zeros(len(self), dtype=torch.float64, device="cpu")
        for first in range(0, self.steps, CHUNK_ENTRIES):
            rewards = self.rewards[first : first + CHUNK_ENTRIES].double()
            rows = torch.arange(first, first + len(rewards), dtype=torch.int64, device="cpu")
            episodes = torch.searchsorted(self.offsets, rows, right=True) - 1
            steps = rows - self.offsets[episodes]
            rewards = rewards * discount ** steps.double()
            totals.index_add_(0, episodes, rewards if horizon is None else rewards * (steps < horizon))
        return totals

    def at_level(self, step: int) -> tuple[Tensor, Tensor]:
        """The episodes that have a 0-based `step`, in ascending order, and the row of that step in each."""
        episodes = (self.lengths > step).nonzero()[:, 0]
        return episodes, self.offsets[episodes] + step

    def observations_at(self, rows: Tensor, device: torch.device | str) -> Observations:
        """Gather the observations of some rows and move them to `device`."""
        rows = rows.cpu()
        return map_leaves(lambda leaf: move(leaf.index_select(0, rows), device), self.observations)

    def select(self, episode_indices: Any) -> "Episodes":
        """Keep the episodes that indices, a mask or a slice pick. Consecutive episodes are not copied."""
        if isinstance(episode_indices, Tensor):
            episode_indices = episode_indices.numpy(force=True)
        try:
            picked = np.atleast_1d(np.arange(len(self))[episode_indices])
        except IndexError as error:
            raise InputError(f"Cannot select these from {len(self):,} episodes: {error}.") from error
        lengths, offsets = self.lengths.numpy()[picked], self.offsets.numpy()[picked]
        rows: slice | Tensor
        if len(picked) and (np.diff(picked) == 1).all():
            rows = slice(int(offsets[0]), int(offsets[-1] + lengths[-1]))
        else:
            rows = torch.from_numpy(np.arange(lengths.sum()) + np.repeat(offsets - lengths.cumsum() + lengths, lengths))

        def take(names: tuple[str, ...], index: slice | Tensor) -> dict[str, Any]:
            present = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
            return map_leaves(lambda leaf: leaf[index], present)

        return replace(self, **take(STEP_FIELDS, rows), **take(EPISODE_FIELDS, torch.from_numpy(picked)))


def move(tensor: Tensor, device: torch.device | str) -> Tensor:
    """To `device`, in the same type unless that is float64 and the device has none."""
    narrow = tensor.dtype == torch.float64 and torch.device(device).type == "mps"
    return (tensor.float() if narrow else tensor).to(device)


def lengths_between(ends: np.ndarray) -> np.ndarray:
    """The lengths of the episodes that end at the flagged rows, and at the last row in any case."""
    if len(ends) == 0:
        raise InputError("There are no episodes: the logs are empty.")
    return np.diff(np.flatnonzero(ends[:-1]), prepend=-1, append=len(ends) - 1).astype(np.int64)


def place_in_episodes(lengths: np.ndarray) -> Place:
    """Name a row by its number, its episode and its step."""

    def place(row: int) -> str:
        episode = int(np.searchsorted(lengths.cumsum(), row, side="right"))
        return f"row {row} (episode {episode}, step {row - lengths[:episode].sum()})"

    return place


def assemble(
    observations: Any,
    actions: Any,
    rewards: Any,
    lengths: np.ndarray,
    terminated: np.ndarray,
    *,
    final_observations: Any = None,
    behavior_log_prob: Any = None,
    observation_space: Any = None,
    action_space: Any = None,
    place: Place | None = None,
) -> Episodes:
    """Check logs whose episode boundaries are known. Every reader ends here; `place` locates a row in its source."""
    steps, ends = int(lengths.sum()), lengths.cumsum()
    place = place or place_in_episodes(lengths)
    rewards = as_column(rewards, "rewards", steps)
    check_finite(rewards, "rewards", place)

    layout = None if observation_space is None else as_layout(observation_space)
    observations = arrange(observations, layout, "observations", steps)
    states = {"observations": (observations, place)}
    if final_observations is not None:
        finals = arrange(final_observations, layout or _shapes(observations), "next_observations", len(lengths))
        states["next_observations"] = (finals, lambda episode: place(int(ends[episode]) - 1))
    for name, (tree, locate) in states.items():
        for path, leaf in named_leaves(tree, name):
            check_finite(leaf, path, locate)
    if layout is None:
        layout = map_leaves(
            lambda *arrays: infer_space("observations", *arrays), *(tree for tree, _ in states.values())
        )
    for name, (tree, locate) in states.items():
        for (path, leaf), space in zip(named_leaves(tree, name), leaves(layout), strict=True):
            check_inside(leaf, space, path, locate)
    tensors = {name: map_leaves(as_tensor, tree, layout) for name, (tree, _) in states.items()}

    actions, action_space = _checked_actions(actions, action_space, steps, place)
    if behavior_log_prob is not None:
        behavior_log_prob = as_column(behavior_log_prob, "behavior_log_prob", steps)
        check_behavior(behavior_log_prob, actions, action_space, place)
    return Episodes(
        observations=tensors["observations"],
        actions=as_tensor(actions, action_space) if action_space.choices else _as_real(actions),
        rewards=_as_real(rewards),
        lengths=as_tensor(lengths.astype(np.int64)),
        terminated=as_tensor(terminated.astype(bool)),
        observation_space=layout,
        action_space=action_space,
        behavior_log_prob=None if behavior_log_prob is None else _as_real(behavior_log_prob),
        final_observations=tensors.get("next_observations"),
    )


def _rows_as_list(values: Any, steps: int, space: Any) -> Any:
    """zip(*transitions) gives tuples of rows, where a tuple otherwise holds the parts of an observation."""
    if isinstance(values, tuple) and len(values) == steps and not (isinstance(space, Sized) and len(space) == steps):
        return list(values)
    return values


def _checked_actions(actions: Any, given_space: Any, steps: int, place: Place) -> tuple[np.ndarray, Space]:
    space = None if given_space is None else as_action_space(given_space)
    actions = as_array(arrange(actions, space, "actions", steps), "actions")
    check_finite(actions, "actions", place)
    if space is None:
        if is_whole(actions) and actions.size == steps:
            actions = actions.reshape(steps)
        space = infer_space("actions", actions, pixels=False)
    check_inside(actions, space, "actions", place)
    return actions, space


def _as_real(array: np.ndarray) -> Tensor:
    return as_tensor(array.astype(np.float64) if is_whole(array) else array)


def _shapes(observations: Any) -> Layout:
    return map_leaves(lambda leaf: Space(leaf.shape[1:]), observations)


def _warn_if_unchained(observations: Any, next_observations: Any, lasts: np.ndarray) -> None:
    """Look, in a sample of rows, for the sign of shuffled rows or of interleaved environments."""
    rows = np.setdiff1d(np.linspace(0, lasts[-1], 256).astype(np.int64), lasts)
    for now, following in zip(leaves(observations), leaves(next_observations), strict=True):
        broken = [row for row in rows if not np.allclose(now[row + 1], following[row], 1e-3, 1e-6, equal_nan=True)]
        if broken:
            warnings.warn(
                f"next_observations at row {broken[0]} is not the observation of the next row, though no episode ends "
                "there. Rows must be in order, episode after episode, with every end flagged; if they are not, the "
                "estimate will be wrong.",
                stacklevel=3,
            )
            return
