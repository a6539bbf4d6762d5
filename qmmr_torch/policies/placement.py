"""Where a distribution's parameters lie. torch lets them lie on several devices, and fails only when it is used."""

import weakref
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

T = TypeVar("T")


def tensors_of(part: object) -> Iterator[Tensor]:
    """The tensors of a distribution, with those of its base distributions and transforms."""
    if isinstance(part, Tensor):
        yield part
    elif isinstance(part, Distribution | Transform) or type(part) in (list, tuple):
        for inner in part if isinstance(part, list | tuple) else vars(part).values():
            yield from tensors_of(inner)


def on_one_device(output: T) -> T:
    """With any parameter that was left on the CPU, such as a constant deviation, moved to the device of the others."""
    devices = {tensor.device for tensor in tensors_of(output)}
    if len(devices) < 2:
        return output
    return moved(output, min((device for device in devices if device.type != "cpu"), key=str))


def moved(distribution: T, device: torch.device) -> T:
    """The distribution itself if it lies on `device`, and otherwise a copy that does."""
    if all(tensor.device == device for tensor in tensors_of(distribution)):
        return distribution
    return _copy_to(distribution, device)


def _copy_to(part: Any, device: torch.device) -> Any:
    if isinstance(part, Tensor):
        return part.to(device)
    if type(part) in (list, tuple):
        return type(part)(_copy_to(inner, device) for inner in part)
    if isinstance(part, weakref.ref):  # a transform's cached inverse, which would lead back to the original
        return None
    if not isinstance(part, Distribution | Transform):
        return part
    copy = object.__new__(type(part))  # `copy.copy` drops what an inverse transform inverts
    vars(copy).update({name: _copy_to(inner, device) for name, inner in vars(part).items()})
    return copy
