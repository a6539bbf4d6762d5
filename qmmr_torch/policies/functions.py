"""Policies from code that returns plain numbers: a module, a NumPy function, or a `torch.export` file."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from qmmr_torch.data.spaces import Observations, Space
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Adapter, Policy, Setting
from qmmr_torch.policies.calling import Caller, to_numpy
from qmmr_torch.policies.distributions import Deterministic, first_codes
from qmmr_torch.policies.outputs import as_tensor, checked_probabilities
from qmmr_torch.policies.shaping import misfit

_KINDS = ("probabilities", "logits", "actions")


@dataclass(frozen=True, eq=False)
class Function(Adapter):
    """A callable on a batch of observations that `returns` "probabilities", "logits" or "actions".

    Actions are as logged, not 0-based indices. With `numpy`, the callable gets NumPy arrays. It may declare `step`.
    """

    function: Callable[..., Any]
    returns: str
    numpy: bool = False

    def __post_init__(self) -> None:
        _check_kind(self.returns)
        if not callable(self.function):
            raise InputError(f"Function needs something to call, not a {type(self.function).__name__}.")

    def bind(self, setting: Setting) -> Policy:
        space = setting.action_space
        if self.returns != "actions" and space.choices is None:
            raise misfit(f"it returns {self.returns} of discrete choices", space)
        caller = Caller(self.function, to_numpy if self.numpy else None)

        def act(observations: Observations, step: int, rows: Tensor | None) -> Distribution:
            output = caller(observations, step)
            if isinstance(output, Distribution):
                raise InputError("The function already returns a distribution: use it as the policy, without Function.")
            if isinstance(output, tuple):
                raise InputError(f"The function returns {len(output)} things. Return only the {self.returns}.")
            return _distribution(as_tensor(output, f"The policy's {self.returns}"), self.returns, space, step)

        return Policy(act, space, caller.step_dependent)


@dataclass(frozen=True)
class Exported(Adapter):
    """A `torch.export.save` file whose program `returns` "probabilities", "logits" or "actions".

    Loading the file can run code from it. An input named `step` gets the step.
    """

    path: str | os.PathLike[str]
    returns: str

    def __post_init__(self) -> None:
        _check_kind(self.returns)

    def bind(self, setting: Setting) -> Policy:
        try:
            with Path(self.path).open("rb") as file, torch.device("cpu"):
                program = torch.export.load(file)
                module = program.module()
        except Exception as error:
            raise InputError(
                f"Cannot load {self.path} as a policy: {error}\nWrite it with torch.export.save; a file from "
                "torch.save or torch.jit.save is another format."
            ) from error
        names = program.graph_signature.user_inputs
        inputs = {node.name: node.meta.get("val") for node in program.graph.nodes if node.name in names}
        first = next(iter(inputs.values()), None)
        if not isinstance(first, Tensor) or not first.ndim or isinstance(first.shape[0], int):
            raise InputError(
                f"{self.path} was exported for one fixed batch size. Export it with an example batch of 2 or more "
                "and dynamic_shapes=({0: torch.export.Dim('batch')},)."
            )
        if "step" not in inputs:
            return Function(functools.partial(_run, module, first.dtype), self.returns).bind(setting)

        def with_step(observations: Observations, step: int) -> Tensor:
            example = inputs["step"]
            if not isinstance(example, Tensor):
                return _run(module, first.dtype, observations, step)
            tensor = torch.full((1,) * example.ndim, step, device=example.device, dtype=example.dtype)
            return _run(module, first.dtype, observations, tensor)

        return Function(with_step, self.returns).bind(setting)


def _run(module: torch.nn.Module, dtype: torch.dtype, observations: Observations, *more: Any) -> Tensor:
    # A program is traced for the dtype of its example, and may compute wrongly with another.
    return module(observations.to(dtype) if isinstance(observations, Tensor) else observations, *more)


def _check_kind(returns: str) -> None:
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
