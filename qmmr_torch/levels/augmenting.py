"""Add to the state that the estimator sees, while each policy still sees only what it saw."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes, move
from qmmr_torch.data.recoding import with_logged_actions
from qmmr_torch.data.spaces import Layout, Observations, Space, leaves, map_leaves
from qmmr_torch.levels.group import Group
from qmmr_torch.policies.binding import Policy, Setting
from qmmr_torch.policies.memory import CarriedMemory, Remembered
from qmmr_torch.policies.memory_columns import MemoryColumns
from qmmr_torch.policies.protocol import as_policy
from qmmr_torch.policies.relabelling import NotOneHot
from qmmr_torch.policies.rows import of_final_step

LOGGED, ADDED = "as logged", "added"

_ALONE = Group(torch.device("cpu"))
# For any episodes, the augmented ones that are still in use. Those keep their source alive, as `_SOURCES` says.
_AUGMENTED: WeakKeyDictionary[Episodes, WeakSet[Episodes]] = WeakKeyDictionary()
_SOURCES: WeakKeyDictionary[Episodes, Episodes] = WeakKeyDictionary()


def prepared(
    episodes: Episodes, policy: object, history: int = 0, masks: bool = True, group: Group | None = None
) -> tuple[Episodes, Policy]:
    """The episodes with all of the estimator's state in their observations, and a policy without memory for them.

    The state holds the covariates, the logged action masks unless `masks` is false, the last `history` steps, and the
    policy's memory. Two policies that need the same state get the same `Episodes` object, while the first is in use.
    """
    group, (episodes, bound) = group or _ALONE, _in_the_policys_terms(episodes, policy)
    hidden = {"covariates": episodes.covariate_space}
    if masks and episodes.action_masks is not None:  # they decide what the policies do
        hidden["action_masks"] = Space(episodes.action_masks.shape[1:], counts=(2,) * episodes.action_masks.shape[1])
    for name, layout in hidden.items():
        if (columns := getattr(episodes, name)) is not None and layout is not None:
            episodes, bound = _beside(episodes, columns, of_final_step(episodes, name), layout, group), _blinded(bound)
    if history:
        window = min(int(history), int(group.gather(episodes.lengths.max()).max()))
        episodes, bound = _beside(episodes, *recent_steps(episodes, window), group), _blinded(bound)
    return _with_memory(episodes, bound, group)


def _with_memory(episodes: Episodes, policy: Policy, group: Group) -> tuple[Episodes, Policy]:
    """Add the policy's memory along the logged actions to the state, where the policy that is returned reads it."""
    if (memory := policy.memory) is None:
        return episodes, policy
    table = memory.along(episodes, Setting(separate(episodes.observation_space)[0], episodes.action_space).batch_rows)
    coding, plain = MemoryColumns(table, memory.start, memory.nominal, episodes, group), replace(policy, memory=None)

    def pair(seen: Observations, columns: dict[str, Tensor]) -> tuple[Observations, Remembered]:
        like = leaves(seen)[0]
        return seen, map_leaves(partial(move, device=like.device), coding.read(columns, len(like)))

    if not coding.layout:
        return episodes, plain.seeing(lambda seen: pair(seen, {}))

    def after(states: Any, actions: Tensor, following: Observations, step: int) -> Observations:
        remembered = memory.after(*pair(states[LOGGED], states[ADDED]), actions, step, gaps=True)
        return {LOGGED: following, ADDED: map_leaves(partial(move, device=actions.device), coding.write(remembered))}

    both, parts = coding.write(table), (slice(episodes.steps), slice(episodes.steps, None))
    columns, finals = (map_leaves(itemgetter(rows), both) for rows in parts)
    reading = plain.seeing(lambda states: pair(states[LOGGED], states[ADDED]))
    carried = CarriedMemory(episodes, itemgetter(LOGGED), after)
    return _beside(episodes, columns, finals, dict(coding.layout), group), replace(reading, carried=carried)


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
    layout = map_leaves(lambda leaf: Space(leaf.shape[1:]), columns) if layout is None else layout
    return _joined(episodes, columns, final_columns, layout), [_blinded(_bound(each, episodes)) for each in policies]


def _bound(policy: object, episodes: Episodes) -> Policy:
    return as_policy(policy, episodes.observation_space, episodes.action_space, episodes)


def _in_the_policys_terms(episodes: Episodes, policy: object) -> tuple[Episodes, Policy]:
    """Actions that were read as one-hot rows may be real vectors, such as shares, that only happened to be one-hot."""
    try:
        return episodes, _bound(policy, episodes)
    except NotOneHot as doubt:
        episodes = with_logged_actions(episodes)
        if doubt.binary:
            bits = replace(episodes.action_space, counts=(2,) * episodes.action_space.size)
            episodes = replace(episodes, actions=episodes.actions.long(), action_space=bits)
        bound = _bound(policy, episodes)
        return episodes, replace(bound, doubts=(*bound.doubts, str(doubt)))


def _blinded(policy: Policy) -> Policy:
    return policy.seeing(itemgetter(LOGGED))


def _joined(
    episodes: Episodes, columns: Observations, final_columns: "Observations | None", layout: Layout
) -> Episodes:
    """Final states that lack the new columns go unused."""
    finals = episodes.final_observations
    return replace(
        episodes,
        observations={LOGGED: episodes.observations, ADDED: columns},
        final_observations=None if finals is None or final_columns is None else {LOGGED: finals, ADDED: final_columns},
        observation_space={LOGGED: episodes.observation_space, ADDED: layout},
    )


def _beside(
    episodes: Episodes, columns: Observations, final_columns: "Observations | None", layout: Layout, group: Group
) -> Episodes:
    """`_joined`, or an equal object that is in use already. All processes make the same choice."""
    made, known = _joined(episodes, columns, final_columns, layout), _AUGMENTED.setdefault(episodes, WeakSet())
    equal = next((other for other in known if _same_state(made, other)), None)
    if group.count(equal is not None) == group.size and equal is not None:
        return equal
    known.add(made)
    _SOURCES[made] = episodes
    return made


def _same_state(one: Episodes, other: Episodes) -> bool:
    ours, theirs = (
        leaves((each.observations, () if each.final_observations is None else each.final_observations))
        for each in (one, other)
    )
    return (one.observation_space, len(ours)) == (other.observation_space, len(theirs)) and all(
        a is b or (a.dtype == b.dtype and not bool(((a != b) & ((a == a) | (b == b))).any()))  # NaN equals NaN
        for a, b in zip(ours, theirs, strict=True)
    )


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
            rows, early = (firsts + (steps - lag).clamp(min=0)).clamp(max=episodes.steps - 1), steps < lag
            actions, rewards = episodes.actions[rows], episodes.rewards[rows]
            actions[early], rewards[early] = blank, 0
            return {"observation": episodes.observations_at(rows, "cpu"), "action": actions, "reward": rewards}

        return {"steps": tuple(map(earlier, range(1, count + 1))), "filled": steps.clamp(max=count).float()}

    firsts = episodes.offsets.repeat_interleave(episodes.lengths)
    step: Layout = {"observation": episodes.observation_space, "action": space, "reward": Space(())}
    finals: Any = window(episodes.offsets, episodes.lengths)
    if episodes.final_observations is not None:  # an episode that was lost at once has no other observation
        empty = episodes.lengths == 0
        for each in finals["steps"]:
            for earlier, final in zip(leaves(each["observation"]), leaves(episodes.final_observations), strict=True):
                earlier[empty] = final[empty].to(earlier.dtype)
    columns = window(firsts, torch.arange(episodes.steps, device="cpu") - firsts)
    return columns, finals, {"steps": (step,) * count, "filled": Space(())}
