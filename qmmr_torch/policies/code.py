"""The user's code as a policy. It gets `step` and `logged_action` if it declares them, and is probed for state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from qmmr_torch.data.spaces import Observations, leaves
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Policy, Setting
from qmmr_torch.policies.calling import Caller, declares
from qmmr_torch.policies.hidden_state import hidden_state
from qmmr_torch.policies.memory import Memory
from qmmr_torch.policies.rows import logged_actions


def policy_from(
    caller: Caller,
    setting: Setting,
    read: Callable[[Any, int, int], Any] | None = None,
    *,
    memory: Memory | None = None,
    word: Callable[[Tensor], Any] | None = None,
) -> Policy:
    """`read(output, batch, step)` turns the function's output into a distribution, unless it is one.

    `word` puts coded actions as the function wants its `logged_action`: by default, as they were logged.
    """
    logged = logged_actions(setting.episodes) if declares(caller.function, "logged_action") else None
    worded = word or setting.as_logged

    def act(observations: Observations, step: int, rows: Tensor | None) -> Any:
        options = {} if logged is None else {"logged_action": worded(logged.at(rows))}
        output = caller(observations, step, **options)
        return output if read is None else read(output, len(leaves(observations)[0]), step)

    policy = Policy(act, setting.action_space, caller.step_dependent, memory=memory)
    if logged is not None:
        policy = replace(policy, per_row=True, final_rows=logged.finals, uses_logged_action=True)
    if not (doubt := hidden_state(policy, caller.function, setting)):
        return policy

    def doubted(observations: Observations, step: int, rows: Tensor | None) -> Any:
        try:
            return act(observations, step, rows)
        except InputError as error:  # often because the state was made for a batch of another size
            raise InputError(f"{error}\n{doubt}") from error

    return replace(policy, act=doubted, doubts=(doubt,))
