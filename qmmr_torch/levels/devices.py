"""Where a run computes, and in what precision."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.spaces import leaves, map_leaves
from qmmr_torch.errors import InputError

WIDE = torch.float64  # the type of weights, moments and small linear systems


def automatic_device() -> str:
    return "cuda" if torch.cuda.is_available() else "cpu"


def resolve_device(device: str | torch.device) -> torch.device:
    """The device to compute on. "auto" is CUDA where there is one, and else the CPU.

    Apple's MPS has no float64, without which the small linear systems give wrong numbers, so the CPU takes its place.
    """
    if device == "auto":
        device = automatic_device()
    try:
        chosen = torch.device(device)
        torch.zeros(1, dtype=torch.float32, device=chosen).item()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"device={device!r} cannot be used here ({reason}). Try 'auto' or 'cpu'.") from error
    try:
        torch.zeros(1, dtype=torch.float64, device=chosen)
    except (RuntimeError, TypeError):
        warnings.warn(
            f"device={str(device)!r} has no float64, which the estimate needs, so this runs on the CPU.", stacklevel=2
        )
        return torch.device("cpu")
    return chosen


@contextmanager
def full_precision() -> Iterator[None]:
    """Compute float32 products in float32, whatever the caller has allowed, and restore the caller's settings after.

    TF32 and autocast keep 10 bits or fewer, and a Gram matrix of such products is not positive definite. Convolutions
    are left as they are: they only make features, which need not be precise.
    """
    products = (getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn))
    switches: list[Any] = [each for each in products if hasattr(each, "fp32_precision")]
    with ExitStack() as stack:
        for switch in switches:
            stack.callback(_restore, switch, switch.fp32_precision)
        # torch has an older switch beside those, and refuses to read it while they disagree. So both are set.
        with suppress(RuntimeError):
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for switch in switches:
            switch.fp32_precision = "ieee"
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def _restore(switch: Any, precision: str) -> None:
    """A switch that is not set shows its parent's value, and should go on following it."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision


def on_host_if_needed(function: Callable[..., Any]) -> Callable[..., Any]:
    """A user's function of tensors, which gets them on the CPU from the first time that it fails on the device.

    Code that was written on a CPU often makes CPU tensors of its own, or calls NumPy. Each call gets copies, since the
    function may work in place. Its result may lie on either device.
    """
    on_host = False

    def call(*arguments: Any) -> Any:
        nonlocal on_host
        if not on_host:
            try:
                return function(*map_leaves(Tensor.clone, arguments))
            except Exception as error:
                if isinstance(error, torch.OutOfMemoryError) or leaves(arguments)[0].device.type == "cpu":
                    raise
        found = function(*map_leaves(lambda leaf: leaf.to("cpu", copy=True), arguments))
        on_host = True
        return found

    return call
