"""TorchRL's distributions as torch's own. Some subclass those, but mean other things by their parameters."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, TransformedDistribution, constraints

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
    if "TruncatedNormal" in names:
        return _Truncated(distribution)
    if isinstance(distribution, TransformedDistribution):
        return TransformedDistribution(distribution.base_dist, distribution.transforms, validate_args=False)
    return distribution


class _Truncated(Distribution):
    """The library's truncated normal states its support in standard deviations, and this one in actions."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, normal: Any) -> None:
        self.normal = normal
        super().__init__(normal.batch_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.normal._non_std_a, self.normal._non_std_b)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.normal.sample(torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.normal.log_prob(value)
