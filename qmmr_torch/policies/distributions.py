"""The distributions over actions that torch lacks."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Normal

from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError


class NoDensity(InputError):
    """The policy can be sampled, but the probability of a given action is not defined."""


class _Unconstrained(Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, shape: torch.Size) -> None:
        super().__init__(shape[:1], shape[1:], validate_args=False)


class Deterministic(_Unconstrained):
    """All mass on `value`, `[batch, *action shape]`: real actions, or 0-based indices of discrete ones."""

    def __init__(self, value: Tensor) -> None:
        self.value = value if isinstance(value, Tensor) else torch.tensor(value, device="cpu")
        super().__init__(self.value.shape)

    @property
    def mean(self) -> Tensor:
        return self.value

    @property
    def mode(self) -> Tensor:
        return self.value

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.value.detach().expand(self._extended_shape(torch.Size(sample_shape))).clone()

    def log_prob(self, value: Tensor) -> Tensor:
        if self.value.is_floating_point():
            raise NoDensity(
                "A deterministic policy over real actions has no density, so importance ratios do not exist for it. "
                "Q-MMR and FQE do not need them."
            )
        return sum_event(value != self.value, self).eq(0).to(torch.float32).log()


class Clipped(_Unconstrained):
    """Independent normal entries `[batch, ...]`, clipped to a box after they are drawn.

    An entry that lies exactly on a bound has the probability of the whole tail. Any other has the normal density,
    also outside the box, where it can only be an action that was logged before clipping.
    """

    def __init__(self, normal: Normal, low: Tensor, high: Tensor) -> None:
        self.normal, self.low, self.high = normal, low, high
        super().__init__(normal.batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.normal.sample(torch.Size(sample_shape)).clamp(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        score = (value - self.normal.loc) / self.normal.scale
        entries = torch.where(value == self.low, torch.special.log_ndtr(score), self.normal.log_prob(value))
        return sum_event(torch.where(value == self.high, torch.special.log_ndtr(-score), entries), self)


class Joint(_Unconstrained):
    """One categorical over all combinations of a discrete space, in the order of `Space.enumerate`."""

    def __init__(self, flat: Categorical, space: Space) -> None:
        self.flat, self.space = flat, space
        super().__init__(flat.batch_shape + space.shape)

    def unravel(self, indices: Tensor) -> Tensor:
        """The 0-based entries of each combination."""
        entries = self.space.item(indices.flatten()) - first_codes(self.space, indices.device)
        return entries.reshape(indices.shape + self.event_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.unravel(self.flat.sample(torch.Size(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        codes = (value + first_codes(self.space, value.device)).reshape(-1, *self.space.shape)
        indices = self.space.index(codes).reshape(value.shape[: value.ndim - len(self.event_shape)])
        return categorical_log_prob(self.flat, indices)


class Blend(_Unconstrained):
    """`main` with probability 1 − `epsilon`, otherwise `other`. Both have the same shape."""

    def __init__(self, main: Distribution, other: Distribution, epsilon: float) -> None:
        self.main, self.other, self.epsilon = main, other, epsilon
        super().__init__(main.batch_shape + main.event_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        main = self.main.sample(shape)
        coins = torch.rand(
            shape + self.batch_shape + (1,) * len(self.event_shape), device=main.device, dtype=torch.float32
        )
        return torch.where(coins < self.epsilon, self.other.sample(shape).to(main), main)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.combine(self.main.log_prob(value), self.other.log_prob(value))

    def combine(self, main: Tensor, other: Tensor) -> Tensor:
        """The blend's log-probabilities, from those of its two parts."""
        shares = main.new_tensor([1 - self.epsilon, self.epsilon]).log()
        return torch.logaddexp(main + shares[0], other.to(main) + shares[1])


def first_codes(space: Space, device: torch.device) -> Tensor:
    """`[*space.shape]` int64: what to add to 0-based indices to get actions as they are logged."""
    return torch.tensor(space.starts or (0,) * space.size, device=device, dtype=torch.int64).reshape(space.shape)


def categorical_log_prob(categorical: Categorical, indices: Tensor) -> Tensor:
    """Like `Categorical.log_prob`, which would raise a probability of 0 to the dtype's epsilon."""
    indices, probabilities = torch.broadcast_tensors(indices.long().unsqueeze(-1), categorical.probs)
    return probabilities.gather(-1, indices[..., :1]).squeeze(-1).log()


def sum_event(entries: Tensor, distribution: Distribution) -> Tensor:
    """Add up over the dimensions of one action."""
    dimensions = len(distribution.event_shape)
    return entries.flatten(-dimensions).sum(-1) if dimensions else entries
