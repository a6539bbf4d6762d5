"""Add to the state that the estimator sees, while each policy still sees only what it saw."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Layout, Observations, Space, map_leaves
from qmmr_torch.policies.binding import Policy
from qmmr_torch.policies.protocol import as_policy

LOGGED, ADDED = "as logged", "added"


def augment(
    episodes: Episodes,
    policies: Sequence[object],
    columns: Observations,
    final_columns: Observations,
    layout: "Layout | None" = None,
) -> tuple[Episodes, list[Policy]]:
    """Episodes whose observations are {"as logged": the old ones, "added": `columns`}, and the policies for them.

    `columns` is [steps, ...], and may depend on nothing after its row's observation. `final_columns` is [episodes,
    ...], the same for the state after each last step. They are real numbers unless a `layout` says otherwise. Augmented
    episodes can be augmented again.
    """

    def blinded(policy: object) -> Policy:
        bound = as_policy(policy, episodes.observation_space, episodes.action_space, episodes)
        return replace(bound, act=lambda seen, step, rows: bound.act(seen[LOGGED], step, rows))  # type: ignore

    finals = episodes.final_observations
    layout = map_leaves(lambda leaf: Space(leaf.shape[1:]), columns) if layout is None else layout
    augmented = replace(
        episodes,
        observations={LOGGED: episodes.observations, ADDED: columns},
        final_observations=None if finals is None else {LOGGED: finals, ADDED: final_columns},
        observation_space={LOGGED: episodes.observation_space, ADDED: layout},
    )
    return augmented, [blinded(policy) for policy in policies]


def with_action_masks(episodes: Episodes, policies: Sequence[object]) -> tuple[Episodes, Sequence[object]]:
    """Logged masks decide what the policies do, and so are part of the state. Final states have none, so go unused."""
    masks = episodes.action_masks
    if masks is None:
        return episodes, policies
    layout = Space(masks.shape[1:], counts=(2,) * masks.shape[1])
    return augment(replace(episodes, final_observations=None), policies, masks, masks[:0], layout)


def separate(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    """Observations or their layout as logged, and all that `augment` added to them."""
    if not (isinstance(tree, dict) and tree.keys() == {LOGGED, ADDED}):
        return tree, ()
    logged, added = separate(tree[LOGGED])
    return logged, (*added, tree[ADDED])


def recent_steps(episodes: Episodes, count: int) -> tuple[Observations, Observations, Layout]:
    """The arguments of `augment` for a window of the `count` steps before each state.

    "steps" holds their observations, actions and rewards, the latest first, and "filled" how many of them there are.
    The places before an episode's start hold its first observation, the first action code or 0, and a reward of 0.
    """
    space = episodes.action_space
    blank = torch.tensor(space.starts or (0,) * space.size, dtype=episodes.actions.dtype, device="cpu")
    blank = blank.reshape(episodes.actions.shape[1:])

    def window(firsts: Tensor, steps: Tensor) -> Observations:
        def earlier(lag: int) -> Observations:
            rows, early = firsts + (steps - lag).clamp(min=0), steps < lag
            actions, rewards = episodes.actions[rows], episodes.rewards[rows]
            actions[early], rewards[early] = blank, 0
            return {"observation": episodes.observations_at(rows, "cpu"), "action": actions, "reward": rewards}

        return {"steps": tuple(map(earlier, range(1, count + 1))), "filled": steps.clamp(max=count).float()}

    firsts = episodes.offsets.repeat_interleave(episodes.lengths)
    step: Layout = {"observation": episodes.observation_space, "action": space, "reward": Space(())}
    return (
        window(firsts, torch.arange(episodes.steps, device="cpu") - firsts),
        window(episodes.offsets, episodes.lengths),
        {"steps": (step,) * count, "filled": Space(())},
    )
