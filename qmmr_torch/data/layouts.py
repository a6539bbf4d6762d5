"""Where spaces come from: Gymnasium's description of them, or the logged values themselves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qmmr_torch.data.arrays import chunks, is_whole
from qmmr_torch.data.spaces import Layout, Space
from qmmr_torch.errors import InputError


def as_layout(space: Any) -> Layout:
    """Translate a Gymnasium observation space; our own spaces pass through."""
    if isinstance(space, Space):
        return space
    if _is(space, "Dict") or isinstance(space, Mapping):
        return {key: as_layout(space[key]) for key in sorted(space.keys())}
    if _is(space, "Tuple") and all(_is(part, "Discrete") for part in space):
        return Space((len(space),), tuple(part.n for part in space), tuple(_starts(part)[0] for part in space))
    if _is(space, "Tuple") or isinstance(space, tuple):
        return tuple(as_layout(part) for part in space)
    if _is(space, "Discrete"):
        return Space((), (space.n,), _starts(space))
    if _is(space, "MultiDiscrete"):
        return Space(space.shape, tuple(space.nvec.flat), _starts(space))
    if _is(space, "MultiBinary"):
        return Space(space.shape, (2,) * int(np.prod(space.shape)))
    if _is(space, "Box"):
        return Space(space.shape, image=_are_pixels(space.dtype, space.shape))
    raise InputError(
        f"The space {space!r} is not supported. Use Box, Discrete, MultiDiscrete, MultiBinary, or a Tuple or Dict of "
        "them."
    )


def as_action_space(space: Any) -> Space:
    """Translate a Gymnasium action space, with a Box's bounds."""
    if _is(space, "Box"):
        return Space(space.shape, low=tuple(space.low.flat), high=tuple(space.high.flat))
    layout = as_layout(space)
    if not isinstance(layout, Space) or (layout.counts and layout.choices is None):
        raise InputError(f"Actions must be all categories or all real numbers, in one array; {space!r} is not.")
    return layout


def infer_space(name: str, *arrays: np.ndarray, pixels: bool = True) -> Space:
    """The space of values that came without one: floats are real, uint8 grids are pixels, other integers categories.

    Codes start at 0, or at the lowest one if that is negative, so that a code is its own index wherever it can be.
    """
    shape = arrays[0].shape[1:]
    if not is_whole(arrays[0]):
        return Space(shape)
    if pixels and arrays[0].dtype == np.uint8 and len(shape) >= 2:
        return Space(shape, image=_are_pixels(arrays[0].dtype, shape))
    blocks = [(block.min(0), block.max(0)) for array in arrays for _, block in chunks(array)]
    starts = [min(0, int(code)) for code in np.min([low for low, _ in blocks], axis=0)]
    lasts = [1 if arrays[0].dtype == bool else int(code) for code in np.max([high for _, high in blocks], axis=0)]
    counts = tuple(last - start + 1 for start, last in zip(starts, lasts, strict=True))
    try:
        return Space(shape, counts, tuple(starts), inferred=True)
    except InputError as error:
        raise InputError(f"{name} holds integers, which are categories unless a space is given. {error}") from error


def _is(space: Any, kind: str) -> bool:
    # By name, so that the spaces of the older gym package are understood too.
    return any(base.__name__ == kind and base.__module__.startswith("gym") for base in type(space).__mro__)


def _starts(space: Any) -> tuple[int, ...]:
    return tuple(np.broadcast_to(getattr(space, "start", 0), space.shape).flat)


def _are_pixels(dtype: np.dtype, shape: tuple[int, ...]) -> bool:
    return dtype == np.uint8 and len(shape) in (2, 3)
