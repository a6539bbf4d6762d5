"""The processes that `torchrun` starts, each with its own shard of the episodes."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.levels.settings import check_number
from qmmr_torch.policies.protocol import for_part

# Gloo reports a lost peer as a plain RuntimeError.
_LOST_PEER = re.compile(r"gloo|nccl|by peer|timed out", re.IGNORECASE)


@dataclass(frozen=True)
class Processes:
    """This process's place among `count`. Without `torchrun` it is the only one."""

    device: str
    rank: int = 0
    count: int = 1

    def gather(self, value: Any) -> list[Any]:
        """Every process's `value`, by rank."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block meets bad input in one process, such as a file that one machine lacks, all say so."""
        try:
            yield
        except InputError as error:
            self.gather(str(error))
            raise
        for rank, message in enumerate(self.gather(None)):
            if message is not None:
                raise InputError(f"Process {self.rank} stops, because process {rank} failed: {message}")

    def shard(self, episodes: Episodes, policies: dict[str, object]) -> tuple[Episodes, dict[str, object]]:
        """This process's run of consecutive episodes, and the policies for it."""
        if self.count == 1:
            return episodes, policies
        if len(episodes) < self.count:
            raise InputError(f"{len(episodes)} episodes cannot be shared among {self.count} processes. Start fewer.")
        start, stop = (len(episodes) * rank // self.count for rank in (self.rank, self.rank + 1))
        shifted = {name: for_part(policy, episodes, slice(start, stop)) for name, policy in policies.items()}
        return episodes.select(slice(start, stop)), shifted


@contextmanager
def join_processes(device: str, timeout: float) -> Iterator[Processes]:
    """Join `torchrun`'s process group, if there is one: over NCCL with a GPU for each process, or else over Gloo."""
    if os.environ.get("WORLD_SIZE", "1") in ("", "1"):
        yield Processes(device)
        return
    check_number("distributed_timeout", timeout, 0, 1e9, open_low=True)
    on_gpus = torch.cuda.is_available() and (device == "auto" or str(device).startswith("cuda"))
    try:
        if on_gpus:
            device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if on_gpus else "gloo", timeout=timedelta(seconds=timeout))
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"WORLD_SIZE={os.environ['WORLD_SIZE']} is set, but the other processes cannot be joined ({error}). "
            "Start the run with torchrun, with at most one process for each GPU, or unset WORLD_SIZE."
        ) from error
    processes = Processes("cpu" if device == "auto" else device, dist.get_rank(), dist.get_world_size())
    try:
        yield processes
    except RuntimeError as error:
        if not isinstance(error, dist.DistError) and not _LOST_PEER.search(str(error)):
            raise
        raise SystemExit(
            f"Process {processes.rank} stops, because another process failed or did not answer within {timeout:g} s "
            f"(distributed_timeout): {str(error).splitlines()[0]}"
        ) from None
    finally:
        dist.destroy_process_group()
