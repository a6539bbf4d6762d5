"""Random generators that are borrowed for a while, and then put back as they were."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from qmmr_torch.policies.reach import reachable

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's random numbers inside the block, on the CPU and any GPU in use, and then put them back."""
    # `torch.manual_seed` would also queue a seed for GPUs that start later, which cannot be taken back.
    generators = _torch_generators()
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


@contextmanager
def rewound(holder: object = None) -> Iterator[Callable[[], None]]:
    """Put back the global generators of torch, NumPy and Python after the block, and any that `holder` refers to.

    The block gets a function that puts them back at once.
    """
    generators = (*_torch_generators(), np.random, random, *reachable(holder, _GENERATORS, depth=4))
    restorers = [_restorer(each) for each in generators if not isinstance(each, random.SystemRandom)]

    def rewind() -> None:
        for restore in restorers:
            restore()

    try:
        yield rewind
    finally:
        rewind()


def _torch_generators() -> list[torch.Generator]:
    generators = [torch.default_generator, *(torch.cuda.default_generators if torch.cuda.is_initialized() else ())]
    if torch.backends.mps.is_available():
        generators.append(torch.mps._get_default_mps_generator())
    return generators


def _restorer(generator: Any) -> Callable[[], object]:
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if hasattr(generator, "getstate"):
        return partial(generator.setstate, generator.getstate())
    if isinstance(generator, torch.Generator):
        return partial(generator.set_state, generator.get_state())
    return partial(generator.set_state, generator.get_state(legacy=False))
