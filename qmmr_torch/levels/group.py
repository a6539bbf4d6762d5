"""The processes that share one dataset. Only sums and bounded samples travel between them."""

import os
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributed

from qmmr_torch.errors import InputError


def _all_reduce(tensor: Tensor) -> Tensor:
    tensor = tensor.clone(memory_format=torch.contiguous_format)
    try:
        distributed.all_reduce(tensor)
    except RuntimeError as error:
        raise InputError(
            f"Process {distributed.get_rank()} stops, because another process failed or cannot be reached. "
            f"See that one's message. ({str(error).splitlines()[0]})"
        ) from error
    return tensor


def own_gpu(rank: int, current: int, count: int) -> int:
    """The GPU that the process has set, if not the first, which all start on; else the one of its local rank."""
    local = os.environ.get("LOCAL_RANK", "")
    return current or (int(local) if local.isdecimal() else rank) % count


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, part: Tensor) -> Tensor:
        return _all_reduce(part)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return gradient


class _Share(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, parameter: Tensor) -> Tensor:
        return parameter.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return _all_reduce(gradient)


@dataclass(frozen=True)
class Group:
    """One process by default. Every process must make the same calls in the same order."""

    device: torch.device
    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls, device: torch.device) -> "Group":
        """The default group of torch.distributed. A CUDA device with no index becomes this process's own GPU."""
        if not (distributed.is_available() and distributed.is_initialized()):
            raise InputError("distributed=True needs torch.distributed.init_process_group() in every process first.")
        rank = distributed.get_rank()
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", own_gpu(rank, torch.cuda.current_device(), torch.cuda.device_count()))
        return cls(device, rank, distributed.get_world_size())

    def total(self, part: Tensor) -> Tensor:
        """Sum over the processes. The sum lies on the device that `part` came from."""
        return part if self.size == 1 else _Total.apply(part.to(self.device)).to(part.device)

    def share(self, parameter: Tensor) -> Tensor:
        """Mark a parameter that each process applies to its own rows, so that its gradient is summed."""
        return parameter if self.size == 1 else _Share.apply(parameter)

    def gather(self, value: Tensor) -> Tensor:
        """Every process's `value`, stacked by rank."""
        if self.size == 1:
            return value[None]
        slots = value.new_zeros((self.size, *value.shape))
        slots[self.rank] = value
        return self.total(slots)

    def union(self, codes: Tensor) -> Tensor:
        """The distinct whole numbers among all the processes' `codes`, of which each has some, in ascending order."""
        own = codes.unique()
        most = int(self.gather(own.new_tensor(len(own))).max())
        return self.gather(torch.cat([own, own[:1].expand(most - len(own))])).unique()

    def count(self, number: int) -> int:
        """Sum a whole number over the processes."""
        return int(number) if self.size == 1 else int(self.total(torch.tensor(int(number), device="cpu")))
