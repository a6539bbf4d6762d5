"""Call the user's code safely: on a copy of the observations, in eval mode, where its parameters are."""

import functools
import inspect
import itertools
import re
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

from qmmr_torch.data.spaces import Observations, leaves, map_leaves
from qmmr_torch.errors import Call, InputError, advice, either
from qmmr_torch.policies.reach import reachable

_DEVICE_TROUBLE = re.compile(r"\b(device|cuda|mps)", re.IGNORECASE)
_DTYPE_TROUBLE = re.compile(r"dtype|scalar type|\bdouble|\bfloat", re.IGNORECASE)


class Caller:
    """`function` as `(observations, step) -> its output`, with any failure turned into an `InputError`.

    The observations arrive as logged. A function does not reveal the precision or the device that it needs, so when
    it fails over one of them, it is tried with the other, and what worked is kept. `has_columns` says that
    the observations came from a table, so that a failure to index them may be an attempt to read a column by name.

    `convert` gives the function's argument from a copy of the observations, or with `spread` a tuple of arguments.
    An option that is a tensor is treated like the observations. `name` is for the errors.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        convert: Callable[[Any], Any] | None = None,
        has_columns: bool = False,
        *,
        spread: bool = False,
        name: str = "The policy",
    ) -> None:
        self.function, self._convert, self._has_columns = function, convert, has_columns
        self._spread, self._name = spread, name
        self.step_dependent = declares(function, "step")
        roots = list(reachable(function, nn.Module, depth=3))
        self._modules = list(dict.fromkeys(module for root in roots for module in root.modules()))
        tensors = (tensor for root in roots for tensor in itertools.chain(root.parameters(), root.buffers()))
        self._device = next((tensor.device for tensor in tensors), None)
        self._dtype: torch.dtype | None = None

    def __call__(self, observations: Observations, step: int, **options: Any) -> Any:
        options = options | {"step": step} if self.step_dependent else options
        device, dtype = self._device, self._dtype
        while True:
            try:
                output = self._call(observations, options, device, dtype)
            except InputError:
                raise
            except Exception as error:
                arrays = [*leaves(observations), *(each for each in options.values() if isinstance(each, Tensor))]
                if device is None and _DEVICE_TROUBLE.search(str(error)) and (other := _other_device(arrays[0])):
                    device = other
                elif dtype is None and _DTYPE_TROUBLE.search(str(error)) and (precision := _other_precision(arrays)):
                    dtype = precision
                else:
                    raise self._failure(error, arrays, step) from error
            else:
                self._device, self._dtype = device, dtype
                return output

    def _call(
        self, observations: Observations, options: dict[str, Any], device: torch.device | None, dtype: Any
    ) -> Any:
        def copied(array: Tensor) -> Tensor:
            return array.to(device=device, dtype=dtype if array.is_floating_point() else None, copy=True)

        def given(tree: Observations) -> Any:
            return self._convert(map_leaves(copied, tree)) if self._convert else map_leaves(copied, tree)

        arguments = given(observations) if self._spread else (given(observations),)
        for key, value in options.items():
            if isinstance(value, Tensor):
                options = options | {key: copied(value) if self._spread else given(value)}
        # The flags are set directly: modules may be in mixed modes, and an exported one refuses `eval()`.
        training = [module for module in self._modules if module.training]
        try:
            for module in training:
                module.training = False
            return self.function(*arguments, **options)
        finally:
            for module in training:
                module.training = True

    def _failure(self, error: Exception, arrays: list[Tensor], step: int) -> InputError:
        given = ", ".join(f"{str(array.dtype).removeprefix('torch.')} {list(array.shape)}" for array in arrays)
        message = " ".join(str(error).split())
        if re.search(r"\bnan\b", message):
            hint = "It computed NaN: check its parameters, and the scale of the observations."
        elif "Simplex" in message:
            hint = "Probabilities cannot be negative: give log-probabilities or Q-values as Categorical(logits=...)."
        elif self._has_columns and isinstance(error, LookupError | TypeError | AttributeError):
            named = either("Named(function)", advice(Call("Named", ...)))
            hint = f"It gets the observations as one array. A function that reads columns by name needs {named}."
        else:
            hint = "A policy takes a batch of observations as they were logged, one row each."
        cause, inputs = f"{type(error).__name__}: {message[:300]}", "inputs" if self._spread else "observations"
        return InputError(f"{self._name} failed at step {step} on {inputs} ({given}) with {cause}\n{hint}")


def to_numpy(observations: Observations) -> Any:
    """The same nesting, of NumPy arrays."""
    return map_leaves(lambda values: values.cpu().numpy(), observations)


def declares(function: Callable[..., Any], name: str) -> bool:
    """Whether `function` has an argument of this name that the user has not already filled in."""
    if isinstance(function, functools.partial):
        if name in function.keywords:
            return False
        if isinstance(function.func, nn.Module):
            return declares(function.func, name)
    function = getattr(function, "_orig_mod", function)  # torch.compile hides the signature
    if isinstance(function, torch.jit.ScriptModule):
        return any(argument.name == name for argument in cast(Any, function.forward).schema.arguments)
    if isinstance(function, nn.Module) and type(function).__call__ is nn.Module.__call__:
        function = function.forward
    try:
        return name in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def _other_device(array: Tensor) -> torch.device | None:
    if array.device.type != "cpu":
        return torch.device("cpu")
    return torch.device("cuda") if torch.cuda.is_initialized() else None


def _other_precision(arrays: list[Tensor]) -> torch.dtype | None:
    dtypes = {array.dtype for array in arrays if array.is_floating_point()}
    if not dtypes:
        return None
    return torch.float64 if dtypes == {torch.float32} else torch.float32
