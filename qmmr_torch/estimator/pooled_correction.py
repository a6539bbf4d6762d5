"""`stationary=True` with a learned critic: the pooled weights alone, with no recursion that could blow up."""

import torch
from torch import Tensor

from qmmr_torch.critics.learning import Learned
from qmmr_torch.levels.levels import Levels
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.tuned import learned as tuned

_GROUPS = 25  # runs of neighboring levels with equal discounted length, each of which has its mass matched


def reweight_learned(run: Levels, learned: Learned) -> Trace:
    """One policy's weights on all logged steps, moved so that the reweighted reward is the corrected model's value."""
    logs, rows = run.episodes, len(learned.pooled)
    present = torch.arange(rows, device="cpu")[:, None] < logs.lengths
    steps, owners = present.nonzero().T
    rewards = logs.rewards[logs.offsets[owners] + steps].to(run.device, run.wide)
    trace = Trace.empty(run, run.group.count(len(steps)), max(run.horizon, rows))
    discounts = trace.discounts[: learned.depth, 0]
    starts = (discounts.cumsum(0) - discounts) / discounts.sum()
    group_of = ((starts + 1e-9) * min(_GROUPS, learned.depth)).long()
    groups = group_of[learned.levels[steps, owners].long()]

    def by_group(values: Tensor, places: Tensor = groups) -> Tensor:
        return run.zeros(_GROUPS).index_put_((places,), values, accumulate=True)

    def means(values: Tensor) -> Tensor:
        return run.total(by_group(values)) / run.count

    weights, lengths = learned.pooled[steps, owners], by_group(discounts, group_of)
    base = run.start_weights()[owners, 0]
    sizes = weights.abs() + tuned.TILT_FLOOR * base * (means(weights.abs()) / means(base))[groups]
    masses = by_group(discounts * learned.simulation.survival, group_of)
    weights = weights + sizes * ((masses - means(weights)) / means(sizes)).nan_to_num(0.0, 0.0, 0.0)[groups]
    value = learned.model_value(run) + means(weights * learned.residuals[steps, owners]).sum()
    slope = (value - means(weights * rewards).sum()) / means(sizes * rewards.square()).sum()
    weights = weights + sizes * rewards * slope.nan_to_num(0.0, 0.0, 0.0)

    trace.weights[steps, owners, 0] = weights
    per_step = trace.count / run.count
    largest = run.group.gather(run.zeros(_GROUPS).scatter_reduce(0, groups, weights.abs(), "amax")).amax(0)
    for curve, values in (
        (trace.mass, means(weights)),
        (trace.rewards, means(weights * rewards)),
        (trace.second_moment, (means(weights.square()) * per_step).sqrt()),
        (trace.leverage, largest * per_step),
    ):
        curve[: learned.depth, 0] = (values / lengths)[group_of]
    return trace
