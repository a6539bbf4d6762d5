"""d3rlpy's replay buffers, and the files that they dump. Neither needs d3rlpy to be imported."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.readers.episode_lists import read_episode_list
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.spaces import Space


def read_dataset(dataset: Any, options: Options) -> Episodes:
    """Read a ReplayBuffer or an MDPDataset, which knows whether its actions are discrete."""
    episodes = [episode.serialize() for episode in dataset.episodes]
    info = dataset.dataset_info
    discrete = info.action_space.name == "DISCRETE"
    space = Space((), (info.action_size,), inferred=True) if discrete else Space((info.action_size,))
    return _read(episodes, space, options)


def read_dump(arrays: Mapping[str, Any], options: Options) -> Episodes:
    """Read the datasets of a dumped file: field_i for episode i, or field_i_j for part j of its observations."""

    def field(name: str) -> Any:
        if name in arrays:
            return arrays[name]
        parts = itertools.takewhile(arrays.__contains__, (f"{name}_{part}" for part in itertools.count()))
        return [arrays[part] for part in parts] or arrays[name]

    keys = ("observations", "actions", "rewards", "terminated")
    episodes = [{key: field(f"{key}_{index}") for key in keys} for index in range(int(arrays["num_episodes"]))]
    space = None
    if episodes:
        # The file does not say. d3rlpy itself takes whole numbers for discrete actions, whatever their type.
        actions = np.concatenate([episode["actions"] for episode in episodes])
        if actions.size == len(actions) and np.isfinite(actions).all() and ((actions >= 0) & (actions % 1 == 0)).all():
            space = Space((), (int(actions.max()) + 1,), inferred=True)
    return _read(episodes, space, options)


def _read(episodes: list[dict[str, Any]], action_space: Space | None, options: Options) -> Episodes:
    options.refuse_columns("a d3rlpy dataset")
    for episode in episodes:
        if isinstance(episode["observations"], list):  # d3rlpy's list holds parts, not rows
            episode["observations"] = tuple(episode["observations"])
    if options.action_space is None:
        options = replace(options, action_space=action_space)
    return read_episode_list(episodes, replace(options, columns={"valid": None}))
