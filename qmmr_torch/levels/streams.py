"""Random numbers that are the same on every device and however the episodes are sharded."""

import hashlib
from dataclasses import dataclass

import torch
from torch import Tensor

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Streams:
    """One run's randomness. `first_episode` is the place of this process's first episode in the whole dataset."""

    seed: int
    first_episode: int = 0

    def generator(self, purpose: str) -> torch.Generator:
        """A CPU stream that depends on the seed and the purpose alone, and so is the same in every process."""
        digest = hashlib.blake2s(f"{purpose} {self.seed}".encode(), digest_size=7).digest()
        return torch.Generator("cpu").manual_seed(int.from_bytes(digest))

    def places(self, episodes: Tensor, steps: Tensor) -> Tensor:
        """A whole number for each step of the whole dataset."""
        return (episodes + self.first_episode) * 2**31 + steps

    def keys(self, episodes: Tensor, steps: Tensor | int = 0, salt: int = 0) -> Tensor:
        """Numbers spread evenly over [0, 1) that depend on a step's place in the whole dataset alone."""
        place = (episodes + self.first_episode).double() * _GOLDEN
        return (place + torch.as_tensor(steps, device="cpu").double() * 2**0.5 + salt * 3**0.5) % 1
