"""A policy may answer as the logs were written, where the reader gave the actions other codes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from qmmr_torch.data.spaces import Observations, leaves
from qmmr_torch.errors import Call, InputError, advice
from qmmr_torch.policies.binding import Policy, Setting
from qmmr_torch.policies.distributions import Blend, Deterministic
from qmmr_torch.policies.randomness import seeded
from qmmr_torch.policies.shaping import is_discrete, unwrap
from qmmr_torch.policies.widening import logged_states

_ROUNDING = 1e-3


class Coded(Deterministic):
    """Actions that are the reader's codes already."""


class CodedChances(Categorical):
    """Probabilities of the reader's codes."""


class NotOneHot(InputError):
    """The logged actions were read as one-hot rows, and the policy's are other vectors, of bits if `binary`."""

    def __init__(self, binary: bool = False) -> None:
        self.binary = binary
        super().__init__(
            "The logs hold only one-hot actions, and say nothing about the policy's, which are other vectors. If those "
            f"are probabilities, declare them so: {advice(Call('Function', ..., returns='probabilities'))}."
        )


def relabelled(policy: Policy, setting: Setting) -> Policy:
    """Accept one-hot rows if the logs had them, and 10, 15 and 20 if those were read as the actions 0, 1 and 2."""
    episodes, space = setting.episodes, setting.action_space
    columns = [] if episodes is None else episodes.reading.of("action")
    if episodes is None or not columns or space.choices is None or space.size > 1:
        return policy
    if columns[0].kind == "one-hot rows":
        return _from_one_hot(policy, setting)
    if columns[0].kind == "numbered labels":
        return _from_numbers(policy, setting, [int(label) for label in episodes.categories[columns[0].name.strip()]])
    return policy


def _from_one_hot(policy: Policy, setting: Setting) -> Policy:
    def coded(output: Any, batch: int) -> Any:
        core, shape = _core(output), (batch, setting.action_space.choices)
        if core is None or isinstance(core, Coded | Blend) or core.batch_shape + core.event_shape != shape:
            return output
        if not isinstance(core, Deterministic):
            raise NotOneHot(is_discrete(core))
        rows = core.value.float().round()
        if not bool(((rows - core.value).abs() < _ROUNDING).all() & (rows >= 0).all() & (rows.sum(1) == 1).all()):
            raise NotOneHot
        return CodedChances(rows, validate_args=False)

    for output, batch in _at_logged_states(policy, setting):
        if coded(output, batch) is output:
            break
    return replace(policy, act=lambda seen, step, rows: coded(policy.act(seen, step, rows), len(leaves(seen)[0])))


def _from_numbers(policy: Policy, setting: Setting, logged: list[int]) -> Policy:
    """All numbers that were never logged share one more code, if the policy chooses any in a logged state."""
    count, strays = len(logged), False

    def coded(output: Any) -> Any:
        core = _core(output)
        if isinstance(core, Deterministic) and not isinstance(core, Coded):
            known = torch.tensor(logged, dtype=torch.int64, device=core.value.device)
            codes = torch.searchsorted(known, core.value.long().contiguous()).clamp(max=count - 1)
            return Coded(codes.masked_fill(known[codes] != core.value, count))
        wide = isinstance(core, Categorical) and core.probs.shape[-1] > max(logged[-1], count)
        if isinstance(core, Categorical) and wide and not isinstance(core, CodedChances):
            kept = core.probs[..., [value - min(0, logged[0]) for value in logged]]
            rest = 1 - kept.sum(-1, keepdim=True)
            return CodedChances(torch.cat([kept, rest * (rest > _ROUNDING)], -1), validate_args=False)
        return output

    def goes_astray(answer: Any) -> bool:
        return bool((answer.value == count).any() if isinstance(answer, Coded) else answer.probs[..., -1].any())

    for output, _ in _at_logged_states(policy, setting):
        if (answer := coded(output)) is output or (strays := goes_astray(answer)):
            break
    shown = ", ".join(map(str, logged[:10])) + ", ..." * (count > 10)
    doubt = (
        f"The logs' actions are {shown}, but the policy also chooses others. Return actions as logged, or {count} "
        "probabilities in that order. The logs say nothing about an action that they never tried."
    )

    def act(observations: Observations, step: int, rows: Tensor | None) -> Any:
        output = policy.act(observations, step, rows)
        if (answer := coded(output)) is output or strays:
            return answer
        if goes_astray(answer):
            raise InputError(doubt)
        return answer if isinstance(answer, Coded) else CodedChances(answer.probs[..., :-1], validate_args=False)

    if not strays:
        return replace(policy, act=act)
    space = replace(policy.action_space, counts=(count + 1,))
    return replace(policy, act=act, action_space=space, doubts=(*policy.doubts, doubt))


def _core(output: object) -> Distribution | None:
    return unwrap(output) if isinstance(output, Distribution) else None


def _at_logged_states(policy: Policy, setting: Setting) -> Iterator[tuple[Any, int]]:
    """The policy's outputs and their batch sizes, until it fails, which it may do past the horizon."""
    assert setting.episodes is not None
    with suppress(InputError):
        for step, rows, observations in logged_states(policy, setting.episodes, setting.batch_rows):
            with torch.no_grad(), seeded(0):
                output = policy.act(observations, step, rows)
            yield output, len(rows)
