"""Lists of episodes, each a dict or an object with T actions and rewards, and T or T + 1 observations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qmmr_torch.data.arrays import as_array, as_column, as_flags, by_part
from qmmr_torch.data.assembly import place_in_episodes
from qmmr_torch.data.episodes import Episodes, assemble
from qmmr_torch.data.layouts import as_layout
from qmmr_torch.data.readers.behavior import behavior_log_prob
from qmmr_torch.data.readers.endings import FLAGS, which_terminated
from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.spaces import leaves, map_leaves
from qmmr_torch.errors import InputError


def read_episode_list(items: Sequence[Any], options: Options) -> Episodes:
    """Join the episodes. An end flag is one value for the episode, or one for each step."""
    if not items:
        raise InputError("There are no episodes: the logs are empty.")
    episodes = [_fields(item, index) for index, item in enumerate(items)]
    roles = options.resolve(list(dict.fromkeys(name for episode in episodes for name in episode)))
    if "observation" not in roles or max(map(len, roles.values())) > 1:
        raise InputError("Each episode needs its observations in one field, and its actions in one.")

    def each(role: str) -> list[Any]:
        (name,) = roles[role]
        if lacking := [index for index, episode in enumerate(episodes) if name not in episode]:
            raise InputError(f"Episode {lacking[0]} has no {name!r}, which other episodes have.")
        return [episode[name] for episode in episodes]

    rewards = [as_column(part, f"rewards of episode {index}") for index, part in enumerate(each("reward"))]
    lengths = np.array([len(part) for part in rewards])
    if not lengths.all():
        raise InputError(f"Episode {lengths.argmin()} has no steps. Remove it.")
    place = place_in_episodes(lengths)
    flags = {role: _flags(each(role), role, lengths) for role in FLAGS if role in roles}
    fields: dict[str, Any] = {
        role: _joined(each(role), None, role, lengths)[0]
        for role in ("action", "behavior_prob", "behavior_log_prob")
        if role in roles
    }
    layout = None if options.observation_space is None else as_layout(options.observation_space)
    observations, finals = _joined(each("observation"), layout, "observations", lengths, one_more=True)
    if finals is None and "next_observation" in roles:
        following, _ = _joined(each("next_observation"), layout, "next_observations", lengths)
        finals = map_leaves(lambda leaf: leaf[lengths.cumsum() - 1], following)
    return assemble(
        observations,
        fields["action"],
        np.concatenate(rewards),
        lengths,
        which_terminated(lengths, flags, options.ends, place),
        final_observations=finals,
        behavior_log_prob=behavior_log_prob(fields, options.action_space, place),
        observation_space=layout,
        action_space=options.action_space,
    )


def _fields(item: Any, index: int) -> Mapping[str, Any]:
    item = by_part(item, None, f"episode {index}") if isinstance(item, list) else item
    if isinstance(item, Mapping):
        return {str(name): value for name, value in item.items()}
    if hasattr(item, "_asdict"):
        return item._asdict()
    if hasattr(item, "__dict__"):
        return vars(item)
    raise InputError(f"Episode {index} is a {type(item).__name__}. Give a dict of observations, actions and rewards.")


def _flags(values: list[Any], role: str, lengths: np.ndarray) -> np.ndarray:
    flags = np.zeros(lengths.sum(), bool)
    for index, (value, length, end) in enumerate(zip(values, lengths, lengths.cumsum(), strict=True)):
        value, rows = ([value], 1) if not isinstance(value, list) and np.ndim(value) == 0 else (value, length)
        flags[end - rows : end] = as_flags(value, f"{role} of episode {index}", rows)
    return flags


def _joined(values: list[Any], layout: Any, name: str, lengths: np.ndarray, one_more: bool = False) -> tuple[Any, Any]:
    """Concatenate the episodes' steps. With `one_more`, a row past the last step is the final observation."""
    values = [by_part(value, layout, f"{name} of episode {index}") for index, value in enumerate(values)]
    if isinstance(values[0], Mapping | tuple):
        keys = [sorted(v) if isinstance(v, Mapping) else isinstance(v, tuple) and [*range(len(v))] for v in values]
        if differing := [index for index, own in enumerate(keys) if own != keys[0]]:
            raise InputError(f"The {name} of episode {differing[0]} do not have the parts of episode 0.")
        spaces = dict(enumerate(layout)) if isinstance(layout, tuple) else layout if isinstance(layout, dict) else {}
        parts = {
            key: _joined([value[key] for value in values], spaces.get(key), f"{name}[{key!r}]", lengths, one_more)
            for key in keys[0] or ()
        }
        steps, finals = ({key: part[side] for key, part in parts.items()} for side in (0, 1))
        if any(final is None for final in leaves(finals)):
            return (steps if isinstance(values[0], Mapping) else tuple(steps.values())), None
        return (steps, finals) if isinstance(values[0], Mapping) else (tuple(steps.values()), tuple(finals.values()))
    arrays = [as_array(value, f"{name} of episode {index}") for index, value in enumerate(values)]
    extra = int(one_more and len(arrays[0]) == lengths[0] + 1)
    for index, (array, length) in enumerate(zip(arrays, lengths, strict=True)):
        if array.shape != (length + extra, *arrays[0].shape[1:]):
            raise InputError(
                f"Episode {index} has {length} rewards, so its {name} should have shape "
                f"{(int(length) + extra, *arrays[0].shape[1:])}, not {array.shape}."
                + " Give T observations in every episode, or T + 1 in every episode."
                * one_more
            )
    steps_only = np.concatenate([array[: len(array) - extra] for array in arrays])
    return steps_only, np.stack([array[-1] for array in arrays]) if extra else None
