"""The probabilities of a standardized action distribution: of all its actions, or of the logged ones."""

import copy
import math

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from qmmr_torch.data.spaces import Space
from qmmr_torch.policies.distributions import Blend, Deterministic, Joint, categorical_log_prob, sum_event
from qmmr_torch.policies.noise import Noise
from qmmr_torch.policies.sampling import one_sample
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


def log_density(distribution: Distribution, actions: Tensor) -> Tensor:
    """`[B]`: the log-probability of 0-based `actions`, −inf where the distribution never goes, NaN if it is broken."""
    core = unwrap(distribution)
    if isinstance(core, Blend):
        return core.combine(log_density(core.main, actions), log_density(core.other, actions))
    if isinstance(core, Categorical):
        return sum_event(categorical_log_prob(core, actions.to(core.probs.device)), distribution)
    like = core.flat.probs if isinstance(core, Joint) else one_sample(distribution, Noise())
    if isinstance(core, Joint | Deterministic):
        return core.log_prob(actions.to(like.device))
    values = _unvalidated(distribution).log_prob(actions.to(like))
    impossible = values.isnan() | _outside(distribution, actions.to(like))
    return values.masked_fill(impossible, -math.inf).masked_fill(sum_event(like, distribution).isnan(), math.nan)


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
