"""Plain numbers from a policy, checked and turned into a distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.errors import Call, InputError, advice, either

# Wide enough for probabilities that were rounded to three decimals, or computed in half precision.
_SUM_TOLERANCE = 0.01


def as_tensor(numbers: Any, name: str) -> Tensor:
    """A tensor from a tensor, an array, a data frame or nested lists."""
    if isinstance(numbers, Tensor):
        return numbers.detach()
    try:
        return torch.from_numpy(np.array(numbers, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        named = either("qmmr_torch.policies.Named(function)", advice(Call("Named", ...)))
        hint = f" A policy that answers in labels is {named}." * _is_text(numbers)
        raise InputError(
            f"{name} must be one rectangular array of numbers, not this {type(numbers).__name__}.{hint}"
        ) from error


def _is_text(values: Any) -> bool:
    try:
        return isinstance(np.asarray(values).flat[0], str)
    except (TypeError, ValueError, IndexError, RuntimeError):
        return False


def checked_probabilities(values: Tensor, name: str, place: Callable[[int], str] = "row {}".format) -> Tensor:
    """`values [..., actions]` with rows that sum to exactly 1, or an error that says what they seem to be instead."""
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    totals = values.sum(-1, keepdim=True)
    good = (((totals - 1).abs() <= _SUM_TOLERANCE) & (values >= 0)).all(-1).flatten()
    if bool(good.all()):
        return values / totals
    index = int((~good).nonzero()[0])
    row = values.reshape(-1, values.shape[-1])[index]
    shown = ", ".join(f"{value:.4g}" for value in row[:8].tolist()) + (", ..." if len(row) > 8 else "")
    raise InputError(f"{name} are not probabilities: {place(index)} is [{shown}]. {_diagnose(row)}")


def _diagnose(row: Tensor) -> str:
    total = float(row.sum())
    if bool(row.isnan().any()):
        return "It holds NaN."
    if abs(float(row.exp().sum()) - 1) <= _SUM_TOLERANCE:
        return "These look like log-probabilities: exponentiate them, or declare them as logits."
    if bool((row >= 0).all()) and abs(total / 100 - 1) <= _SUM_TOLERANCE:
        return "These look like percentages: divide them by 100."
    if bool(((row < 0) | (row > 1)).any()):
        return (
            "These look like Q-values or logits: declare them as logits for a softmax policy, "
            "or take the argmax for a greedy one."
        )
    return f"They sum to {total:.4g}, not 1: give the probability of every action, not only of the logged one."
