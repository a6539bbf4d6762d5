"""Notice a function that keeps state between calls, which the estimator would take for a policy without memory.

Some episodes are walked forward and then backward, so that each input is asked twice, after different earlier calls.
Every call starts from the same random numbers, and holds each state twice. A function that draws from a generator out
of reach gives those twins different answers, and so is not mistaken for one with memory.
"""

from contextlib import suppress

import torch
from torch import Tensor

from qmmr_torch.errors import Call, InputError, advice, either
from qmmr_torch.policies.binding import Policy, Setting
from qmmr_torch.policies.placement import tensors_of
from qmmr_torch.policies.randomness import rewound

_EPISODES, _STEPS = 32, 64
_LEAST_REPEATED_DRAWS = 6  # twins that differ in the same way in both calls, which chance would hardly give


def hidden_state(policy: Policy, function: object, setting: Setting) -> str | None:
    """A warning, if `policy`, which calls the user's `function`, answers the same input in two ways."""
    if (episodes := setting.episodes) is None:
        return None
    count = min(_EPISODES, max(1, setting.batch_rows // 2))
    chosen = episodes.lengths.argsort(descending=True, stable=True)[:count]
    chosen = chosen[episodes.lengths[chosen] > 0].repeat(2)
    if not len(chosen):
        return None
    offsets, lengths = episodes.offsets[chosen], episodes.lengths[chosen]
    forward: list[list[Tensor]] = []
    backward: dict[int, list[Tensor]] = {}
    with torch.no_grad(), rewound(function) as rewind:

        def answer(step: int) -> list[Tensor]:
            rewind()
            rows = offsets + (lengths - 1).clamp(max=step)
            seen = episodes.observations_at(rows, "cpu")
            output = policy.act(seen if policy.memory is None else (seen, policy.memory.initial(len(rows))), step, rows)
            return [part.detach().to("cpu", torch.float64, copy=True) for part in tensors_of(output)]

        # The run itself reports a failure, if it asks at that step.
        with suppress(InputError):
            for step in range(min(_STEPS, int(lengths[0]))):
                forward.append(answer(step))
        with suppress(InputError):
            for step in reversed(range(len(forward))):
                backward[step] = answer(step)
    changed = [step for step, again in backward.items() if not _same(forward[step], again)]
    if not changed:
        return None
    draws = {step: [_unlike_twins(each, len(chosen)) for each in (forward[step], backward[step])] for step in backward}
    repeated = any(draws[step][0] >= _LEAST_REPEATED_DRAWS for step in backward if step not in changed)
    if any(map(any, draws.values())) and not repeated:
        return None
    recurrent = either("qmmr_torch.policies.Recurrent(act, start, remember)", advice(Call("Recurrent")))
    return (
        f"The policy answered the same observations at step {min(changed)} in two ways, so it seems to keep state "
        "between calls. It is not asked in the order of an episode, so the estimate is not for that policy. State its "
        f"memory with {recurrent}, or with {advice(Call('Named', ..., memory=..., remember=...))}."
    )


def _close(one: Tensor, other: Tensor) -> Tensor:
    """The tolerance is for a device whose sums come in no fixed order."""
    return one.isclose(other, rtol=1e-3, atol=1e-4, equal_nan=True)


def _same(one: list[Tensor], other: list[Tensor]) -> bool:
    pairs = zip(one, other, strict=False)  # a distribution that is used again has since computed more parameters
    return all(a.shape == b.shape and (torch.equal(a, b) or bool(_close(a, b).all())) for a, b in pairs)


def _unlike_twins(answer: list[Tensor], batch: int) -> int:
    halves = (part.reshape(2, batch // 2, -1) for part in answer if part.shape[:1] == (batch,))
    return max((int((~_close(*each)).any(1).sum()) for each in halves), default=0)
