"""Stratified draws from a standardized action distribution, as transforms of the uniform numbers of a `Noise`."""

import torch
from torch import Tensor, distributions
from torch.distributions import Categorical, Distribution, Independent, TransformedDistribution
from torch.special import ndtri

from qmmr_torch.policies.distributions import Blend, Clipped, Deterministic, Joint
from qmmr_torch.policies.noise import Noise
from qmmr_torch.policies.placement import moved, tensors_of

# Each attempt at a gamma number succeeds more than 95 times in 100.
_GAMMA_ATTEMPTS = 6


def weighted_samples(distribution: Distribution, count: int, noise: Noise) -> tuple[Tensor, list[float]]:
    """Actions `[m, B, ...]` and their m weights, whose weighted sum of any function is unbiased."""
    if isinstance(distribution, Deterministic):
        return distribution.value.unsqueeze(0), [1.0]
    if isinstance(distribution, Blend):
        main, main_weights = weighted_samples(distribution.main, count, noise)
        other, other_weights = weighted_samples(distribution.other, count, noise)
        share = distribution.epsilon
        weights = [(1 - share) * weight for weight in main_weights] + [share * weight for weight in other_weights]
        return torch.cat([main, other.to(main)]), weights
    return _stratified(distribution, count, noise), [1 / count] * count


def one_sample(distribution: Distribution, noise: Noise) -> Tensor:
    """One action a state, `[B, ...]`."""
    samples, weights = weighted_samples(distribution, 1, noise)
    if len(weights) == 1:
        return samples[0]
    chances = torch.tensor(weights, device=samples.device, dtype=torch.float32).expand(samples.shape[1], -1)
    return samples[choose(chances, 1, noise)[0], torch.arange(len(chances), device=samples.device)]


def choose(probabilities: Tensor, count: int, noise: Noise) -> Tensor:
    """`[count, B, ...]` indices into the last axis of `probabilities`."""
    cumulative = probabilities.cumsum(-1)
    levels = (_quantiles(cumulative[..., 0], count, noise) * cumulative[..., -1]).movedim(0, -1).contiguous()
    # NaN probabilities give an index past the end, which the caller's range check reports.
    return torch.searchsorted(cumulative, levels).movedim(-1, 0)


def _stratified(distribution: Distribution, count: int, noise: Noise) -> Tensor:
    if isinstance(distribution, Independent):
        return _stratified(distribution.base_dist, count, noise)
    if isinstance(distribution, Clipped):
        return _stratified(distribution.normal, count, noise).clamp(distribution.low, distribution.high)
    if isinstance(distribution, Joint):
        return distribution.unravel(_stratified(distribution.flat, count, noise))
    if (
        isinstance(distribution, TransformedDistribution)
        and type(distribution).sample is TransformedDistribution.sample
    ):
        samples = _stratified(distribution.base_dist, count, noise)
        for transform in distribution.transforms:
            samples = transform(samples)
        return samples
    # Exact types here and below, because a subclass may draw in its own way.
    if type(distribution) in (distributions.Normal, distributions.Laplace, distributions.Uniform):
        return distribution.icdf(_quantiles(distribution.mean, count, noise))
    if type(distribution) is distributions.MultivariateNormal:
        return _correlated(distribution.loc, distribution.scale_tril, count, noise)
    if isinstance(distribution, Categorical):
        return choose(distribution.probs, count, noise)
    if noise.keyed and (by_key := _by_key(distribution, count, noise)) is not None:
        return by_key
    device = next((tensor.device for tensor in tensors_of(distribution)), None)
    return moved(distribution, torch.device("cpu")).sample(torch.Size([count])).to(device)


def _by_key(distribution: Distribution, count: int, noise: Noise) -> Tensor | None:
    """More families, whose own samplers take a state's numbers from wherever the batch has left the stream."""
    if type(distribution) is distributions.Cauchy:
        return distribution.icdf(_quantiles(distribution.loc, count, noise))
    if type(distribution) is distributions.Exponential:
        return distribution.icdf(_quantiles(distribution.rate, count, noise))
    if type(distribution) is distributions.LowRankMultivariateNormal:
        return _correlated(distribution.loc, distribution.scale_tril, count, noise)
    if type(distribution) is distributions.Gamma:
        return _log_gamma(distribution.concentration, count, noise).exp() / distribution.rate
    if type(distribution) is distributions.Dirichlet:
        return _log_gamma(distribution.concentration, count, noise).softmax(-1)
    if type(distribution) is distributions.Beta:
        both = torch.stack([distribution.concentration1, distribution.concentration0], -1)
        return _log_gamma(both, count, noise).softmax(-1)[..., 0]
    if type(distribution) is distributions.StudentT:
        variance = distribution.df / 2 / _log_gamma(distribution.df / 2, count, noise).exp()
        normal = ndtri(_quantiles(distribution.loc, count, noise))
        return distribution.loc + distribution.scale * variance.sqrt() * normal
    if type(distribution) is distributions.MixtureSameFamily:
        parts, axis = distribution.component_distribution, len(distribution.batch_shape) + 1
        chosen = choose(distribution.mixture_distribution.probs.expand(parts.batch_shape), count, noise)
        # Drawn one at a time: mirrored pairs of components and of their values would not be independent.
        values = torch.cat([_stratified(parts, 1, noise) for _ in range(count)])
        return values.take_along_dim(chosen.reshape(*chosen.shape, *(1,) * (values.ndim - axis)), axis).squeeze(axis)
    return None


def _correlated(mean: Tensor, factor: Tensor, count: int, noise: Noise) -> Tensor:
    return mean + torch.einsum("...ij,m...j->m...i", factor, ndtri(_quantiles(mean, count, noise)))


def _log_gamma(shape: Tensor, count: int, noise: Noise) -> Tensor:
    """Logarithms of Gamma(shape, 1) numbers: Marsaglia and Tsang's method at shape + 1, brought down by U^(1/shape)."""
    uniform = _inside(noise.uniform(2 * _GAMMA_ATTEMPTS + 1, shape, count)).movedim(-1, 1)
    center, normal = shape + 2 / 3, ndtri(uniform[:_GAMMA_ATTEMPTS])
    logs = 3 * (1 + normal / (9 * center).sqrt()).log()  # NaN, and so rejected, where the root is negative
    accepted = uniform[_GAMMA_ATTEMPTS:-1].log() < normal**2 / 2 + center * (1 - logs.exp() + logs)
    first = logs.where(accepted, 0).take_along_dim(accepted.to(logs.dtype).argmax(0, keepdim=True), 0)[0]
    return center.log() + first + uniform[-1].log() / shape


def _quantiles(like: Tensor, count: int, noise: Noise) -> Tensor:
    """`[count, *like.shape]` uniform numbers: a Latin hypercube, in mirrored pairs when `count` is even."""
    if count == 1:
        return _inside(noise.uniform(1, like, 1)[..., 0])
    paired = count % 2 == 0
    order, within, side = noise.uniform(3, like, count // 2 if paired else count)
    quantiles = (order.argsort(dim=-1, stable=True) + within) / count
    if paired:
        quantiles = torch.where(side < 0.5, quantiles, 1 - quantiles)
        quantiles = torch.cat([quantiles, 1 - quantiles], -1)
    return _inside(quantiles).movedim(-1, 0)


def _inside(quantiles: Tensor) -> Tensor:
    margin = torch.finfo(quantiles.dtype).eps
    return quantiles.clamp(margin, 1 - margin)
