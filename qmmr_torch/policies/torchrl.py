"""TorchRL's distributions as torch's own. Some subclass those, but mean other things by their parameters."""

import torch
from torch.distributions import Categorical, Distribution, TransformedDistribution

from qmmr_torch.policies.distributions import Deterministic


def from_torchrl(distribution: Distribution) -> Distribution:
    """An equal distribution of a plain class, or the argument itself. The library is not imported."""
    names = {base.__name__ for base in type(distribution).__mro__ if base.__module__.startswith("torchrl.")}
    if not names:
        return distribution
    if names & {"Delta", "TanhDelta"}:
        return Deterministic(distribution.mode)
    if isinstance(distribution, Categorical):  # the one-hot ones too
        probabilities, parts = distribution.probs, vars(distribution)
        if parts.get("_sparse_mask"):  # `probs` is over `indices` alone, and 0 where those are padding
            indices = parts["_mask"].expand_as(probabilities).masked_fill(probabilities == 0, 0)
            everywhere = probabilities.new_zeros((*probabilities.shape[:-1], parts["num_samples"]))
            probabilities = torch.scatter_add(everywhere, -1, indices, probabilities)
        return Categorical(probabilities, validate_args=False)
    if isinstance(distribution, TransformedDistribution):
        return TransformedDistribution(distribution.base_dist, distribution.transforms, validate_args=False)
    return distribution
