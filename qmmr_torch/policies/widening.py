"""Logs without a declared action space show only the actions that were taken. A target may know more."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Space
from qmmr_torch.policies.binding import Policy, Setting
from qmmr_torch.policies.distributions import Deterministic
from qmmr_torch.policies.randomness import seeded
from qmmr_torch.policies.shaping import standardize, unwrap

# Past this, a number that a policy returns is a mistake rather than a new action.
_MOST_NEW_ACTIONS = 4096


def may_grow(space: Space) -> bool:
    """Whether the logs may have missed some of this space's categories."""
    return getattr(space, "inferred", True)


@torch.no_grad()
def needed_space(policy: Policy, setting: Setting) -> Space:
    """The policy's action space, with more choices if it is one inferred category and the policy has more."""
    space, episodes = policy.action_space, setting.episodes
    if episodes is None or space.choices is None or space.size > 1 or not may_grow(space):
        return space
    count = space.choices
    with seeded(0):
        for step, rows, observations in logged_states(policy, episodes, setting.batch_rows):
            output = policy.act(observations, step, rows)
            core = unwrap(output) if isinstance(output, Distribution) else None
            if isinstance(core, Categorical):
                count = max(count, core.probs.shape[-1])
            if not isinstance(core, Deterministic):
                break
            # Actions alone do not say how many there are, so this policy is asked about all the logs.
            count = max(count, int(standardize(core, len(rows), space).mode.max()) + 1)
    return space if count > space.choices + _MOST_NEW_ACTIONS else replace(space, counts=(count,))


def logged_states(policy: Policy, episodes: Episodes, batch_rows: int) -> Iterator[tuple[int, Tensor, Any]]:
    """Batches of all logged steps, as the step, the rows and what the policy acts on. The first come cheaply."""
    memory, table = policy.memory, None
    if policy.step_dependent or memory is not None:
        levels: Iterator[Tensor] = (episodes.at_level(step)[1] for step in range(int(episodes.lengths.max())))
    else:
        levels = iter([torch.arange(episodes.steps, device="cpu", dtype=torch.int64)])
    for step, level in enumerate(levels):
        for rows in level.split(batch_rows):
            seen = episodes.observations_at(rows, torch.device("cpu"))
            if memory is None:
                yield step, rows, seen
            elif step == 0:
                yield step, rows, (seen, memory.initial(len(rows)))
            else:
                table = table or memory.along(episodes, batch_rows)
                yield step, rows, (seen, {name: part[rows] for name, part in table.items()})
