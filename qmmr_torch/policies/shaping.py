"""Bring whatever distribution a policy returns to one form: batch shape `[B]`, event shape that of one action."""

import math
from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Categorical,
    Distribution,
    Independent,
    OneHotCategorical,
    ReshapeTransform,
    TransformedDistribution,
)

from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import Call, InputError, advice
from qmmr_torch.policies.distributions import Blend, Deterministic, Joint
from qmmr_torch.policies.torchrl import from_torchrl


def standardize(output: object, batch: int, space: Space) -> Distribution:
    """Check a policy's output for `batch` observations against the action space, and reshape it."""
    if not isinstance(output, Distribution):
        shape = f" of shape {list(output.shape)}" if hasattr(output, "shape") else ""
        raise InputError(
            f"The policy returned a {type(output).__name__}{shape}, not a torch.distributions.Distribution. Say what "
            f"it holds with {advice(Call('qmmr_torch.policies.Function', ..., returns='probabilities'))}, "
            "or with 'logits' or 'actions'."
        )
    if isinstance(output, Joint | Blend):
        return output
    core = unwrap(output)
    if isinstance(core, Deterministic):
        return _deterministic(core.value, batch, space)
    if space.choices is None:
        return _continuous(core, batch, space)
    return _discrete(core, batch, space)


def unwrap(distribution: Distribution) -> Distribution:
    """Without `Independent`, which only says how to add up log-probabilities, and with choices as a `Categorical`."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    distribution = from_torchrl(distribution)
    if isinstance(distribution, OneHotCategorical):
        return Categorical(distribution.probs, validate_args=False)
    if isinstance(distribution, Bernoulli):
        return Categorical(torch.stack([1 - distribution.probs, distribution.probs], -1), validate_args=False)
    return distribution


def describe(space: Space) -> str:
    """The logged actions, in words."""
    if space.choices is None:
        return f"real numbers of shape {list(space.shape)}"
    if space.size == 1:
        return f"one of {space.choices} choices, from {space.starts[0]} to {space.starts[0] + space.choices - 1}"
    return f"{space.size} choices among {list(space.counts)}, starting at {list(space.starts)}"


def misfit(what: str, space: Space) -> InputError:
    """The error for a policy whose actions are not those of the logs."""
    return InputError(
        f"The policy's actions do not fit the logs: {what}, but a logged action is {describe(space)}. Check that it "
        "is a policy for this task. If the logs were read wrongly, give them an action_space."
    )


def _rows(shape: torch.Size, batch: int, space: Space) -> int:
    """How many rows of actions `shape` holds: `batch`, or 1 for an answer that all observations share."""
    if shape[:1] == (batch,) and math.prod(shape[1:]) == space.size:
        return batch
    if shape.numel() == space.size:
        return 1
    raise misfit(f"for {batch} observations it gives actions of shape {list(shape)}", space)


def _deterministic(value: Tensor, batch: int, space: Space) -> Deterministic:
    value = value.detach().reshape(_rows(value.shape, batch, space), *space.shape).expand(batch, *space.shape)
    if space.choices is None:
        return Deterministic(value if value.is_floating_point() else value.to(torch.float32))
    if value.is_floating_point() and not bool((value.frac() == 0).all()):
        raise misfit("it gives actions that are NaN or not whole numbers", space)
    return Deterministic(value.long())


def is_discrete(distribution: Distribution) -> bool:
    try:
        return bool(distribution.support and distribution.support.is_discrete)
    except NotImplementedError:
        return False


def _continuous(core: Distribution, batch: int, space: Space) -> Distribution:
    if is_discrete(core):
        raise misfit(f"it returns a {type(core).__name__}, which is discrete", space)
    shape = core.batch_shape + core.event_shape
    if _rows(shape, batch, space) != batch or core.batch_shape[:1] != (batch,):
        if shape.numel() != space.size:
            raise misfit(f"its {type(core).__name__} draws the actions of all {batch} observations jointly", space)
        core = core.expand(torch.Size([batch, *core.batch_shape]))
    if len(core.batch_shape) > 1:
        core = Independent(core, len(core.batch_shape) - 1, validate_args=False)
    if core.event_shape == space.shape:
        return core
    return TransformedDistribution(core, ReshapeTransform(core.event_shape, torch.Size(space.shape)), False)


def _discrete(core: Distribution, batch: int, space: Space) -> Distribution:
    if isinstance(core, Categorical) and type(core).log_prob is not Categorical.log_prob:
        core = _as_it_scores(core, space)
    probabilities = core.probs if isinstance(core, Categorical) else _tabulate(core, space)
    shape, width = probabilities.shape[:-1], probabilities.shape[-1]
    if space.size > 1 and width == space.choices and shape in ((), (1,), (batch,)):
        return Joint(Categorical(probabilities.reshape(-1, width).expand(batch, width), validate_args=False), space)
    if width != max(space.counts):
        raise misfit(f"it chooses among {width} actions", space)
    rows = _rows(shape, batch, space)
    if not isinstance(core, Categorical) or shape != (batch, *space.shape):
        probabilities = probabilities.reshape(rows, *space.shape, width).expand(batch, *space.shape, width)
        core = Categorical(probabilities, validate_args=False)
    return Independent(core, len(space.shape), validate_args=False) if space.shape else core


def _as_it_scores(core: Categorical, space: Space) -> Categorical:
    """A subclass may keep `probs` for some of the actions only. If `log_prob` takes indices, that is believed."""
    with suppress(InputError, RuntimeError, IndexError, TypeError):
        if (probabilities := _tabulate(core, space)).shape[:-1] == core.batch_shape:
            return Categorical(probabilities, validate_args=False)
    return Categorical(core.probs, validate_args=False)


def _tabulate(core: Distribution, space: Space) -> Tensor:
    """The probability of each index under any other discrete distribution, such as a mixture or a binomial."""
    if not is_discrete(core) or core.event_shape:
        raise misfit(f"it returns a {type(core).__name__}, which does not draw such choices", space)
    like = core.sample()
    indices = torch.arange(max(space.counts), device=like.device, dtype=like.dtype)
    try:
        probabilities = core.log_prob(indices.reshape(-1, *(1,) * like.ndim)).exp().movedim(0, -1)
    except ValueError as error:
        raise misfit(f"its {type(core).__name__} does not know all the logged actions", space) from error
    if bool(((probabilities.sum(-1) - 1).abs() > 1e-3).any()):
        raise misfit(f"its {type(core).__name__} puts probability on other actions", space)
    return probabilities
