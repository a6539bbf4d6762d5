"""Expectations under a standardized action distribution: exact sums, stratified samples, and densities."""

import copy
import math

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    Independent,
    Laplace,
    MultivariateNormal,
    Normal,
    TransformedDistribution,
    Uniform,
)

from qmmr_torch.data.spaces import Space
from qmmr_torch.policies.distributions import (
    Blend,
    Clipped,
    Deterministic,
    Joint,
    categorical_log_prob,
    sum_event,
)
from qmmr_torch.policies.shaping import unwrap


def all_probabilities(distribution: Distribution, space: Space) -> Tensor:
    """`[B, space.choices]`, in the order of `Space.enumerate`. Mass on actions outside the space is left out."""
    core = unwrap(distribution)
    if isinstance(core, Joint):
        return core.flat.probs
    if isinstance(core, Blend):
        main = all_probabilities(core.main, space)
        return torch.lerp(main, all_probabilities(core.other, space).to(main), core.epsilon)
    if isinstance(core, Deterministic):
        indices = torch.arange(max(space.counts), device=core.value.device, dtype=torch.int64)
        entries = (core.value.unsqueeze(-1) == indices).to(torch.float32)
    else:
        assert isinstance(core, Categorical)
        entries = core.probs
    entries = entries.reshape(len(entries), space.size, entries.shape[-1])
    joint = entries[:, 0, : space.counts[0]]
    for entry, count in enumerate(space.counts[1:], start=1):
        joint = (joint.unsqueeze(-1) * entries[:, entry, None, :count]).flatten(1)
    return joint


def weighted_samples(distribution: Distribution, count: int) -> tuple[Tensor, list[float]]:
    """Actions `[m, B, ...]` and their m weights, whose weighted sum of any function is unbiased."""
    if isinstance(distribution, Deterministic):
        return distribution.value.unsqueeze(0), [1.0]
    if isinstance(distribution, Blend):
        main, main_weights = weighted_samples(distribution.main, count)
        other, other_weights = weighted_samples(distribution.other, count)
        share = distribution.epsilon
        weights = [(1 - share) * weight for weight in main_weights] + [share * weight for weight in other_weights]
        return torch.cat([main, other.to(main)]), weights
    return _stratified(distribution, count), [1 / count] * count


def log_density(distribution: Distribution, actions: Tensor) -> Tensor:
    """`[B]`: the log-probability of 0-based `actions`, −inf where the distribution never goes, NaN if it is broken."""
    core = unwrap(distribution)
    if isinstance(core, Blend):
        return core.combine(log_density(core.main, actions), log_density(core.other, actions))
    if isinstance(core, Categorical):
        return sum_event(categorical_log_prob(core, actions.to(core.probs.device)), distribution)
    like = core.flat.probs if isinstance(core, Joint) else _stratified(distribution, 1)[0]
    if isinstance(core, Joint | Deterministic):
        return core.log_prob(actions.to(like.device))
    values = _unvalidated(distribution).log_prob(actions.to(like))
    impossible = values.isnan() | _outside(distribution, actions.to(like))
    return values.masked_fill(impossible, -math.inf).masked_fill(sum_event(like, distribution).isnan(), math.nan)


def _stratified(distribution: Distribution, count: int) -> Tensor:
    if isinstance(distribution, Independent):
        return _stratified(distribution.base_dist, count)
    if isinstance(distribution, Clipped):
        return _stratified(distribution.normal, count).clamp(distribution.low, distribution.high)
    if isinstance(distribution, Joint):
        return distribution.unravel(_stratified(distribution.flat, count))
    if (
        isinstance(distribution, TransformedDistribution)
        and type(distribution).sample is TransformedDistribution.sample
    ):
        samples = _stratified(distribution.base_dist, count)
        for transform in distribution.transforms:
            samples = transform(samples)
        return samples
    if type(distribution) in (Normal, Laplace, Uniform):  # a subclass may draw in its own way
        return distribution.icdf(_quantiles(distribution.mean, count))
    if type(distribution) is MultivariateNormal:
        noise = torch.special.ndtri(_quantiles(distribution.loc, count))
        return distribution.loc + torch.einsum("...ij,m...j->m...i", distribution.scale_tril, noise)
    if isinstance(distribution, Categorical):
        cumulative = distribution.probs.cumsum(-1)
        levels = (_quantiles(cumulative[..., 0], count) * cumulative[..., -1]).movedim(0, -1).contiguous()
        # NaN probabilities give an index past the end, which the caller's range check reports.
        return torch.searchsorted(cumulative, levels).movedim(-1, 0)
    return distribution.sample(torch.Size([count]))


def _quantiles(like: Tensor, count: int) -> Tensor:
    """`[count, *like.shape]` uniform numbers: a Latin hypercube, in mirrored pairs when `count` is even."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    paired = count % 2 == 0
    draws = count // 2 if paired else count
    order, within, side = torch.rand((3, *like.shape, draws), device=like.device, dtype=dtype)
    quantiles = (order.argsort(-1) + within) / count
    if paired:
        quantiles = torch.where(side < 0.5, quantiles, 1 - quantiles)
        quantiles = torch.cat([quantiles, 1 - quantiles], -1)
    margin = torch.finfo(dtype).eps
    return quantiles.clamp(margin, 1 - margin).movedim(-1, 0)


def _unvalidated(distribution: Distribution) -> Distribution:
    """A copy that does not raise on an action outside its support, which is ordinary in off-policy logs."""
    distribution = copy.copy(distribution)
    distribution._validate_args = False
    for name, part in vars(distribution).items():
        if isinstance(part, Distribution):
            setattr(distribution, name, _unvalidated(part))
    return distribution


def _outside(distribution: Distribution, actions: Tensor) -> Tensor:
    try:
        inside = distribution.support.check(actions)  # type: ignore[union-attr]
    except (NotImplementedError, AttributeError):  # a distribution need not state its support
        return torch.zeros(len(actions), device=actions.device, dtype=torch.bool)
    return ~inside.reshape(len(actions), -1).all(-1)
