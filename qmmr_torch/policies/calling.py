"""Call the user's code safely: on a copy of the observations, in eval mode, where its parameters are."""

import functools
import inspect
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import torch
from torch import Tensor, nn

from qmmr_torch.data.spaces import Observations, leaves, map_leaves
from qmmr_torch.errors import InputError

_DEVICE_TROUBLE = re.compile(r"\b(device|cuda|mps)", re.IGNORECASE)
_DTYPE_TROUBLE = re.compile(r"dtype|scalar type|\bdouble|\bfloat", re.IGNORECASE)


class Caller:
    """`function` as `(observations, step) -> its output`, with any failure turned into an `InputError`.

    The observations arrive as logged. A function does not reveal the precision or the device that it needs, so when
    it fails over one of them, it is tried with the other, and what worked is kept. `has_columns` says that
    the observations came from a table, so that a failure to index them may be an attempt to read a column by name.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        convert: Callable[[Observations], Any] | None = None,
        has_columns: bool = False,
    ) -> None:
        self.function, self._convert, self._has_columns = function, convert, has_columns
        self.step_dependent = declares_step(function)
        roots = list(_modules_in(function, depth=3))
        self._modules = list(dict.fromkeys(module for root in roots for module in root.modules()))
        tensors = (tensor for root in roots for tensor in itertools.chain(root.parameters(), root.buffers()))
        self._device = next((tensor.device for tensor in tensors), None)
        self._dtype: torch.dtype | None = None

    def __call__(self, observations: Observations, step: int, **options: Any) -> Any:
        options = options | {"step": step} if self.step_dependent else options
        device, dtype = self._device, self._dtype
        arrays = leaves(observations)
        while True:
            try:
                output = self._call(observations, options, device, dtype)
            except InputError:
                raise
            except Exception as error:
                if device is None and _DEVICE_TROUBLE.search(str(error)) and (other := _other_device(arrays[0])):
                    device = other
                elif dtype is None and _DTYPE_TROUBLE.search(str(error)) and (precision := _other_precision(arrays)):
                    dtype = precision
                else:
                    raise _failure(error, arrays, step, self._has_columns) from error
            else:
                self._device, self._dtype = device, dtype
                return output

    def _call(
        self, observations: Observations, options: dict[str, Any], device: torch.device | None, dtype: Any
    ) -> Any:
        copy = map_leaves(
            lambda array: array.to(device=device, dtype=dtype if array.is_floating_point() else None, copy=True),
            observations,
        )
        if self._convert:
            copy = self._convert(copy)
        # The flags are set directly: modules may be in mixed modes, and an exported one refuses `eval()`.
        training = [module for module in self._modules if module.training]
        try:
            for module in training:
                module.training = False
            return self.function(copy, **options)
        finally:
            for module in training:
                module.training = True


def to_numpy(observations: Observations) -> Any:
    """The same nesting, of NumPy arrays."""
    return map_leaves(lambda values: values.cpu().numpy(), observations)


def declares_step(function: Callable[..., Any]) -> bool:
    """Whether `function` has an argument named `step` that the user has not already filled in."""
    if isinstance(function, functools.partial):
        if "step" in function.keywords:
            return False
        if isinstance(function.func, nn.Module):
            return declares_step(function.func)
    function = getattr(function, "_orig_mod", function)  # torch.compile hides the signature
    if isinstance(function, torch.jit.ScriptModule):
        return any(argument.name == "step" for argument in cast(Any, function.forward).schema.arguments)
    if isinstance(function, nn.Module) and type(function).__call__ is nn.Module.__call__:
        function = function.forward
    try:
        return "step" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's random numbers inside the block, on the CPU and any GPU in use, and then put them back."""
    # `torch.manual_seed` would also queue a seed for GPUs that start later, which cannot be taken back.
    generators = [torch.default_generator, *(torch.cuda.default_generators if torch.cuda.is_initialized() else ())]
    if torch.backends.mps.is_available():
        generators.append(torch.mps._get_default_mps_generator())
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def _modules_in(holder: object, depth: int) -> Iterator[nn.Module]:
    """The networks behind a callable, as in `lambda observations: Categorical(logits=network(observations))`."""
    if isinstance(holder, nn.Module):
        yield holder
    elif depth:
        for part in _parts(holder):
            yield from _modules_in(part, depth - 1)


def _parts(holder: object) -> list[object]:
    if isinstance(holder, functools.partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if inspect.ismethod(holder):
        return [holder.__self__]
    if inspect.isfunction(holder):
        parts = [holder.__globals__.get(name) for name in holder.__code__.co_names] + list(holder.__defaults__ or ())
        for cell in holder.__closure__ or ():
            with suppress(ValueError):  # a variable that is not assigned yet
                parts.append(cell.cell_contents)
        return parts
    if inspect.ismodule(holder) or inspect.isclass(holder):
        return []
    return list(getattr(holder, "__dict__", {}).values())


def _other_device(array: Tensor) -> torch.device | None:
    if array.device.type != "cpu":
        return torch.device("cpu")
    return torch.device("cuda") if torch.cuda.is_initialized() else None


def _other_precision(arrays: list[Tensor]) -> torch.dtype | None:
    dtypes = {array.dtype for array in arrays if array.is_floating_point()}
    if not dtypes:
        return None
    return torch.float64 if dtypes == {torch.float32} else torch.float32


def _failure(error: Exception, arrays: list[Tensor], step: int, has_columns: bool) -> InputError:
    given = ", ".join(f"{str(array.dtype).removeprefix('torch.')} {list(array.shape)}" for array in arrays)
    message = " ".join(str(error).split())
    if re.search(r"\bnan\b", message):
        hint = "It computed NaN: check its parameters, and the scale of the observations."
    elif "Simplex" in message:
        hint = "Probabilities cannot be negative: give log-probabilities or Q-values as Categorical(logits=...)."
    elif has_columns and isinstance(error, LookupError | TypeError | AttributeError):
        hint = "It gets the observations as one array. A function that reads columns by name needs Named(function)."
    else:
        hint = "A policy takes a batch of observations as they were logged, one row each."
    cause = f"{type(error).__name__}: {message[:300]}"
    return InputError(f"The policy failed at step {step} on observations ({given}) with {cause}\n{hint}")
