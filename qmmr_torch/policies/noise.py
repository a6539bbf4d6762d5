"""The uniform numbers behind sampled actions. They are made on the CPU, so that every device gets the same ones."""

import hashlib
import math
from functools import cached_property

import torch
from torch import Tensor

# The constants of SplitMix64, as signed 64-bit integers.
_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))


def hashed_seed(text: str) -> int:
    """A seed for one purpose, whose stream repeats none that a small seed gave elsewhere, such as to the logs."""
    return int.from_bytes(hashlib.blake2s(text.encode(), digest_size=7).digest())


class Noise:
    """Uniform numbers for a batch of states.

    With `keys`, `[B]` integers, a state's numbers depend on its key and the seed alone, whichever other states share
    its batch. Without, they come from torch's CPU stream.
    """

    def __init__(self, keys: Tensor | None = None, seed: int = 0) -> None:
        self.keyed = keys is not None
        self._keys, self._seed, self._used = keys, seed, 0

    @cached_property
    def _streams(self) -> Tensor | None:
        return None if self._keys is None else _scramble(_scramble(self._keys.to("cpu", torch.int64)) + self._seed)

    def uniform(self, layers: int, like: Tensor, count: int) -> Tensor:
        """`[layers, *like.shape, count]` in [0, 1), on the device of `like`, whose first axis is the batch."""
        dtype = torch.promote_types(like.dtype, torch.float32)
        if self._streams is None:
            return torch.rand((layers, *like.shape, count), device="cpu", dtype=dtype).to(like.device)
        shape = (layers, 1, *like.shape[1:], count)
        first, self._used = self._used + 1, self._used + math.prod(shape)
        counters = torch.arange(first, self._used + 1, device="cpu", dtype=torch.int64).reshape(shape)
        bits = _scramble(self._streams.reshape(-1, *(1,) * like.ndim) + counters * _INCREMENT)
        # 24 bits, which float32 holds exactly, so that the precision does not change the draws either.
        return ((bits & (2**24 - 1)).to(dtype) / 2**24).to(like.device)


def _scramble(bits: Tensor) -> Tensor:
    for shift, factor in _ROUNDS:
        # torch shifts in copies of the sign bit, which the mask clears.
        bits = (bits ^ ((bits >> shift) & (2 ** (64 - shift) - 1))) * factor
    return bits
