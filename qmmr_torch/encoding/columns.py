"""Observations and actions as columns of real numbers, whatever their space."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from qmmr_torch.data.spaces import Observations, Space, leaves, map_leaves
from qmmr_torch.encoding.missing import Gaps, gaps_of
from qmmr_torch.errors import InputError
from qmmr_torch.levels.augmenting import separate
from qmmr_torch.levels.levels import Levels
from qmmr_torch.policies.protocol import seeded

TABLE = 131_071  # the most states that are listed; a prime, by which more pairs than this are hashed
_STATE_CODE_WIDTH = 32
_ACTION_CODE_WIDTH = 256
_BODY_BATCH = 1024


@dataclass(frozen=True)
class Columns:
    """`real` [B, R] still has the logs' units. `coded` [B, C] holds the categories, about one unit apart.

    The two lists number the variable that each column belongs to. The columns of one variable share a length scale.
    """

    real: Tensor
    coded: Tensor
    real_variables: list[int]
    coded_variables: list[int]


def state_columns(observations: Observations, run: Levels, body: Callable[[Observations], Tensor] | None) -> Columns:
    """A category gives its code as a real number, in case the order means something, and a one-hot code.

    An entry that is ever missing gives its value, or else its mean, and a flag.
    """
    count = len(leaves(observations)[0])
    real, coded = [run.zeros(count, 0)], [run.zeros(count, 0).float()]
    real_variables: list[int] = []
    coded_variables: list[int] = []
    for leaf, space, gaps in _parts(observations, run, body):
        first = max([-1, *real_variables, *coded_variables]) + 1
        values = (
            _pixels(leaf, space, run.seed) if space and space.image else leaf.reshape(count, leaf.shape[1:].numel())
        )
        values = values if gaps is None else gaps.filled(values.to(run.wide))
        real.append(values.to(run.wide))
        if space and space.image:
            real_variables += [first] * values.shape[1]
            continue
        real_variables += range(first, first + values.shape[1])
        categories = [entry for entry, size in enumerate(space.counts) if size > 2] if space else []
        for number, entry in enumerate(categories, first + values.shape[1]):
            assert space is not None
            coded.append(_code(values[:, entry].long() - space.starts[entry], space.counts[entry], _STATE_CODE_WIDTH))
            coded_variables += [number] * coded[-1].shape[1]
    return Columns(torch.cat(real, 1), torch.cat(coded, 1), real_variables, coded_variables)


def _parts(
    observations: Observations, run: Levels, body: Callable[[Observations], Tensor] | None
) -> list[tuple[Tensor, Space | None, Gaps | None]]:
    """Each array with its space and gaps. A body's output takes the place of those that were logged."""
    trees = (observations, run.episodes.observation_space, gaps_of(run))
    if body is None:
        return list(zip(*map(leaves, trees), strict=True))
    added = zip(*(leaves(separate(tree)[1]) for tree in trees), strict=True)
    return [(body(separate(observations)[0]), None, None), *added]


def action_columns(actions: Tensor, space: Space, wide: torch.dtype) -> Tensor:
    """[..., *shape] -> [..., E]: one-hot codes, or real actions clipped to their bounds as an environment would."""
    values = actions.reshape(*actions.shape[: actions.ndim - len(space.shape)], space.size)
    if space.choices is not None:
        entries = zip(values.long().unbind(-1), space.starts, space.counts, strict=True)
        return torch.cat([_code(codes - start, size, _ACTION_CODE_WIDTH) for codes, start, size in entries], -1)
    values = values.to(wide)
    low, high = (None if bound is None else values.new_tensor(bound) for bound in (space.low, space.high))
    return values if low is None and high is None else values.clamp(low, high)


def listed_states(run: Levels) -> int | None:
    """The number of states, if they are categories and few enough to list."""
    count = math.prod(space.choices or TABLE + 1 for space in leaves(run.episodes.observation_space))
    return count if count <= TABLE else None


def state_numbers(observations: Observations, run: Levels) -> Tensor:
    """[B], each state's place in that list."""
    numbers: Tensor | int = 0
    for leaf, space in zip(leaves(observations), leaves(run.episodes.observation_space), strict=True):
        numbers = space.index(leaf) + numbers * space.choices
    assert isinstance(numbers, Tensor)
    return numbers


def frozen_body(body: nn.Module, run: Levels) -> Callable[[Observations], Tensor]:
    """Run a copy of a user's module, in batches and in evaluation mode, so that the original stays as it was."""
    module = copy.deepcopy(body).to(run.device).eval()

    def call(observations: Observations) -> Tensor:
        count = len(leaves(observations)[0])
        if not count:  # a shard with no episodes left still needs the width
            first = torch.zeros(1, dtype=torch.int64, device="cpu")
            return call(separate(run.episodes.observations_at(first, run.device))[0])[:0]
        try:
            with torch.no_grad(), seeded(run.seed):
                batches = (slice(first, first + _BODY_BATCH) for first in range(0, count, _BODY_BATCH))
                values = torch.cat([module(map_leaves(lambda leaf: leaf[rows], observations)) for rows in batches])  # noqa: B023
        except Exception as error:
            raise InputError(
                f"Neural's body failed with {error!r}. It gets a batch of observations as logged."
            ) from error
        if values.ndim < 2 or len(values) != count or not bool(values.isfinite().all()):
            raise InputError(f"Neural's body must return finite [{count}, features], but gave {list(values.shape)}.")
        return values

    return call


def _code(categories: Tensor, size: int, width: int) -> Tensor:
    """One-hot if that fits in `width` columns, else signs from a hash, which are nearly orthogonal."""
    if size <= width:
        return (categories[..., None] == torch.arange(size, device=categories.device)).float()
    prime = 2**31 - 1
    mixed = (categories[..., None] * 48_271 + torch.arange(1, width + 1, device=categories.device) * 69_621_013) % prime
    return ((mixed * mixed % prime * mixed % prime % 2).float() * 2 - 1) / math.sqrt(width)


def channels_first(images: Tensor, space: Space) -> Tensor:
    """[B, channels, height, width]."""
    if len(space.shape) == 2:
        return images[:, None]
    return images.permute(0, 3, 1, 2) if space.shape[2] < space.shape[0] else images


def _pixels(images: Tensor, space: Space, seed: int) -> Tensor:
    """Without a learned code: frozen random convolutions, pooled over a 4 × 4 grid and about the centre."""
    images = channels_first(images, space)
    filters = _filters(images.shape[1], seed, images.device)
    parts = []
    for batch in images.split(max(1, 2**20 // math.prod(images.shape[2:]) // 4)):
        maps = functional.conv2d(batch.float(), filters, padding=1, stride=1 + (min(images.shape[2:]) > 32)).relu_()
        # Each map's first moments say where things are, which a coarse grid blurs.
        down, across = (torch.linspace(-1, 1, size, device=maps.device, dtype=maps.dtype) for size in maps.shape[2:])
        moments = [maps.mean(3) @ down, maps.mean(2) @ across]
        parts.append(torch.cat([functional.adaptive_avg_pool2d(maps[:, :6], 4).flatten(1), *moments], 1))
    return torch.cat(parts)


@lru_cache(maxsize=4)
def _filters(channels: int, seed: int, device: torch.device) -> Tensor:
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(16, channels, 3, 3, generator=generator, device="cpu", dtype=torch.float32).to(device) / 3
