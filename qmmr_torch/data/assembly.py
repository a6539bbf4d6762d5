"""From arrays whose episode boundaries are known to the checked fields of `Episodes`. Every reader ends here."""

from typing import Any

import numpy as np
from torch import Tensor

from qmmr_torch.data.arrays import arrange, as_array, as_column, as_tensor, is_whole
from qmmr_torch.data.checks import Place, check_behavior, check_finite, check_inside
from qmmr_torch.data.layouts import as_action_space, as_layout, infer_space
from qmmr_torch.data.sampling import checked_clusters, checked_weights
from qmmr_torch.data.spaces import Layout, Space, leaves, map_leaves, named_leaves
from qmmr_torch.errors import InputError


def lengths_between(ends: np.ndarray) -> np.ndarray:
    """The lengths of the episodes that end at the flagged rows, and at the last row in any case."""
    if len(ends) == 0:
        raise InputError("There are no episodes: the logs are empty.")
    return np.diff(np.flatnonzero(ends[:-1]), prepend=-1, append=len(ends) - 1).astype(np.int64)


def in_pieces(lengths: np.ndarray, size: int) -> np.ndarray:
    """The lengths of the pieces, if each episode is cut after every `size` steps. One of no steps stays."""
    pieces = np.maximum(1, -(-lengths // size))
    split = np.full(pieces.sum(), size)
    split[pieces.cumsum() - 1] = lengths - (pieces - 1) * size
    return split


def place_in_episodes(lengths: np.ndarray) -> Place:
    """Name a row by its number, its episode and its step."""

    def place(row: int) -> str:
        episode = int(np.searchsorted(lengths.cumsum(), row, side="right"))
        return f"row {row} (episode {episode}, step {row - lengths[:episode].sum()})"

    return place


def checked_fields(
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
    clusters: Any = None,
    weights: Any = None,
    gaps: bool = False,
    place: Place | None = None,
) -> dict[str, Any]:
    """The fields of `Episodes`. With `gaps`, real observations may be NaN; `place` locates a row in its source."""
    steps, ends = int(lengths.sum()), lengths.cumsum()
    place = place or place_in_episodes(lengths)
    rewards = as_column(rewards, "rewards", steps)
    check_finite(rewards, "rewards", place)

    layout = None if observation_space is None else as_layout(observation_space)
    observations = arrange(observations, layout, "observations", steps)
    states = {"observations": (observations, place)}
    if final_observations is not None:
        finals = arrange(final_observations, layout or shapes_of(observations), "next_observations", len(lengths))
        states["next_observations"] = (finals, lambda episode: place(int(ends[episode]) - 1))
    for name, (tree, locate) in states.items():
        for path, leaf in named_leaves(tree, name):
            check_finite(leaf, path, locate, gaps)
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
    return {
        "observations": tensors["observations"],
        "actions": as_tensor(actions, action_space) if action_space.choices else _as_real(actions),
        "rewards": _as_real(rewards),
        "lengths": as_tensor(lengths.astype(np.int64)),
        "terminated": as_tensor(terminated.astype(bool)),
        "observation_space": layout,
        "action_space": action_space,
        "behavior_log_prob": None if behavior_log_prob is None else _as_real(behavior_log_prob),
        "final_observations": tensors.get("next_observations"),
        "clusters": None if clusters is None else as_tensor(checked_clusters(clusters, lengths, place)),
        "weights": None if weights is None else as_tensor(checked_weights(weights, lengths, place)),
    }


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


def shapes_of(observations: Any) -> Layout:
    """The layout that arrays have, with every entry a real number."""
    return map_leaves(lambda leaf: Space(leaf.shape[1:]), observations)
