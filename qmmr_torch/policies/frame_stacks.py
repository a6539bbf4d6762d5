"""Stable-Baselines3's `VecFrameStack`, for logs that hold single frames. The earlier frames are the agent's memory."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.spaces import Observations, leaves, map_leaves, named_leaves
from qmmr_torch.errors import InputError, advice
from qmmr_torch.policies.memory import Remembered

_FILLED = "frames filled"


@dataclass(frozen=True)
class FrameStack:
    """`count` frames, the oldest first. Those before an episode's start are zeros.

    Attributes:
        axes: for each part of the observation, the axis of a batch along which its frames are joined.
        normalizes_frames: whether a `VecNormalize` came before the stack, and so never saw those zeros.
    """

    count: int
    axes: tuple[int, ...]
    normalizes_frames: bool

    def start(self, example: Observations) -> dict[str, Tensor]:
        """Bytes, which take the type of the observations as soon as those join them."""
        shapes = {name: (self.count - 1, *part.shape[1:]) for name, part in named_leaves(example, "frames")}
        shapes |= {_FILLED: ()} if self.normalizes_frames else {}
        return {name: torch.zeros(shape, dtype=torch.uint8, device="cpu") for name, shape in shapes.items()}

    def after(self, observations: Observations, remembered: Remembered) -> Remembered:
        parts = named_leaves(observations, "frames")
        frames = {name: torch.cat([remembered[name][:, 1:].to(part), part[:, None]], 1) for name, part in parts}
        if self.normalizes_frames:
            frames[_FILLED] = (remembered[_FILLED].long() + 1).clamp(max=self.count - 1)
        return frames

    def stacked(self, observations: Any, remembered: Remembered, normalizer: Any) -> Any:
        """What the network saw in training, from NumPy arrays."""
        names, frames = [name for name, _ in named_leaves(observations, "frames")], []
        for lag in range(self.count - 1, -1, -1):
            parts = (remembered[name][:, -lag] for name in names)
            frame = map_leaves(lambda now: next(parts).astype(now.dtype), observations) if lag else observations  # noqa: B023
            frame = map_leaves(lambda part: part[:, None] if part.ndim == 1 else part, frame)
            if self.normalizes_frames:
                frame = normalizer.normalize_obs(frame)
                for part in leaves(frame):
                    part[remembered[_FILLED] < lag] = 0
            frames.append(frame)
        axes = iter(self.axes)
        stack = map_leaves(lambda *parts: np.concatenate(parts, next(axes)), *frames)
        return stack if normalizer is None or self.normalizes_frames else normalizer.normalize_obs(stack)


def find_stack(example: Observations, space: Any, normalizer: Any) -> FrameStack | None:
    """The stack that turns observations like `example` into those of the network's `space`, if there is one."""
    trained = _boxes(space)
    if isinstance(example, tuple) or list(trained) != [name for name, _ in named_leaves(example, "")]:
        return None
    shapes = [tuple(part.shape[1:]) or (1,) for part in leaves(example)]
    found = [_stacking(shape, box) for shape, box in zip(shapes, trained.values(), strict=True)]
    counts, axes = zip(*found, strict=True)
    if len(set(counts)) > 1 or counts[0] < 2:
        return None
    statistics = named_leaves(normalizer.obs_rms, "") if normalizer is not None and normalizer.norm_obs else []
    sizes = {name: part[0].numel() for name, part in named_leaves(example, "")}
    return FrameStack(counts[0], axes, any(each.mean.size == sizes.get(name) for name, each in statistics))


def confirm(stack: FrameStack | None, stated: int | None, model: Any, space: Any) -> None:
    """A model for another task may happen to take twice as many entries, so a stack needs more than its shape."""
    if stated is not None:
        if stated != (stack.count if stack else 1):
            held = f"{stack.count} of the logged observations" if stack else "no stack of the logged observations"
            raise InputError(f"frame_stack={stated!r}, but the model's observations, {space}, are {held}.")
        return
    # A wrapper looks an attribute up in those that it wraps.
    if stack is None or hasattr(getattr(model, "env", None), "stacked_obs"):
        return
    boxes = _boxes(space).values()
    if not all(box.dtype == np.uint8 or _repeats_bounds(box, stack.count) for box in boxes):
        warnings.warn(
            f"The model takes {stack.count} times the entries of a logged observation, so it is given the last "
            f"{stack.count}, as VecFrameStack would. If that is right, set "
            f"{advice(frame_stack=stack.count)}. If not, the model is for another task.",
            stacklevel=2,
        )


def _boxes(space: Any) -> dict[str, Any]:
    parts: Any = getattr(space, "spaces", None)
    return dict(named_leaves(dict(parts) if hasattr(parts, "items") else space, ""))


def _stacking(shape: tuple[int, ...], box: Any) -> tuple[int, int]:
    """The number of frames, or 0, and their axis. A network gets images with their channels moved to the front."""
    whole = tuple(box.shape) if hasattr(box, "low") else ()
    for wanted in (whole, (*whole[1:], *whole[:1])) if len(whole) == 3 else (whole,):
        for axis in (-1, 0) if len(wanted) == len(shape) else ():
            grown, count = list(shape), wanted[axis] // max(shape[axis], 1)
            grown[axis] *= count
            if tuple(grown) == wanted:
                return count, axis or 1
    return 0, -1


def _repeats_bounds(box: Any, count: int) -> bool:
    """The library repeats each entry's bounds `count` times in a row. That shows only if the entries' bounds differ."""
    runs = box.high.reshape(-1, count)
    return bool((runs == runs[:, :1]).all() and (runs != runs[0]).any())
