"""Policies from code that returns plain numbers: a module or a NumPy function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.calling import Caller, to_numpy
from qmmr_torch.policies.code import policy_from
from qmmr_torch.policies.distributions import Deterministic, first_codes
from qmmr_torch.policies.outputs import as_tensor, checked_probabilities
from qmmr_torch.policies.shaping import misfit

_KINDS = ("probabilities", "logits", "actions")


@dataclass(frozen=True, eq=False)
class Function(Adapter):
    """A callable on a batch of observations that `returns` "probabilities", "logits" or "actions".

    Actions are as logged, not 0-based indices. With `numpy`, the callable gets NumPy arrays.
    It may declare `step` and `logged_action`.
    """

    function: Callable[..., Any]
    returns: str
    numpy: bool = False

    def __post_init__(self) -> None:
        check_kind(self.returns)
        if not callable(self.function):
            raise InputError(f"Function needs something to call, not a {type(self.function).__name__}.")

    def bind(self, setting: Setting) -> Policy:
        space = setting.action_space
        if self.returns != "actions" and space.choices is None:
            raise misfit(f"it returns {self.returns} of discrete choices", space)
        caller = Caller(self.function, to_numpy if self.numpy else None, setting.has_columns)

        def read(output: Any, batch: int, step: int) -> Distribution:
            if isinstance(output, Distribution):
                raise InputError("The function already returns a distribution: use it as the policy, without Function.")
            if isinstance(output, tuple):
                raise InputError(f"The function returns {len(output)} things. Return only the {self.returns}.")
            return _distribution(as_tensor(output, f"The policy's {self.returns}"), self.returns, space, step)

        return policy_from(caller, setting, read)


def check_kind(returns: str) -> None:
    """Refuse anything but the three kinds of output."""
    if returns not in _KINDS:
        raise InputError(f"returns must be 'probabilities', 'logits' or 'actions', not {returns!r}.")


def _distribution(values: Tensor, returns: str, space: Space, step: int) -> Distribution:
    if returns == "actions":
        if any(space.starts) and values.numel() % space.size == 0:
            values = values.reshape(-1, *space.shape) - first_codes(space, values.device)
        return Deterministic(values)
    if values.ndim < 2:
        raise InputError(f"The policy's {returns} must have shape [batch, actions], not {list(values.shape)}.")
    if returns == "logits":
        return Categorical(logits=values.to(torch.promote_types(values.dtype, torch.float32)), validate_args=False)
    return Categorical(checked_probabilities(values, f"The policy's outputs at step {step}"), validate_args=False)
