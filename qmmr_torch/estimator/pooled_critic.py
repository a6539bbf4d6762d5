"""The critic's view of weights on pooled steps."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.critics.regression import cuts
from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.ridge import Ridge
from qmmr_torch.estimator.pooled_steps import Chain
from qmmr_torch.levels.levels import Level
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty import overshoot
from qmmr_torch.uncertainty.critic import Critique, gap_deviation, residuals_of
from qmmr_torch.uncertainty.support import Support
from qmmr_torch.uncertainty.unseen import UnseenPairs

_DRIFT_SHARE = 0.15
_GROUPS = 16  # the critic's residuals are computed for this many runs of neighboring levels


def criticize_pooled(
    chain: Chain,
    method: Method,
    critic: Ridge,
    trace: Trace,
    unmatched: Tensor,
    coefficients: Tensor,
    constants: Tensor,
    gaps: Tensor,
    mass_gaps: Tensor,
) -> Critique:
    """The last four arguments have a discounted column for each level. This also fills in the trace's weights."""
    level, run, pool, features = chain.level, chain.level.run, chain.pool, chain.features
    values, offsets = chain.critics(critic, run.horizon)
    bias = (values[:, :-1] * gaps).sum() + (offsets[:-1] * mass_gaps).sum()

    groups = torch.arange(run.horizon, device="cpu").tensor_split(min(_GROUPS, run.horizon))
    middle = [int(group[len(group) // 2]) for group in groups]
    later = [step + 1 for step in middle]
    before = (run.discount * pad(each[..., :-1], (1, 0)) for each in (coefficients, constants))
    coefficients, constants, gaps, mass_gaps, *carried = (
        torch.stack([each[..., group].sum(-1) for group in groups], -1)
        for each in (coefficients, constants, gaps, mass_gaps, *before)
    )
    weights, previous = (
        level.weighted(features.at_logged(coefficients) + constants),
        pad(chain.starts, (0, len(groups) - 1)),
    )
    previous[pool.successors] += level.weighted(features.at_logged(carried[0]) + carried[1])[pool.rows]
    beyond = _overshoot(features, middle, weights, previous, values, offsets)
    residuals = residuals_of(critic, chain.targets(values[:, later], offsets[later]), weights)
    deviation = gap_deviation(critic, values[:, middle], residuals, gaps, mass_gaps).sum()

    per_episode = run.count / level.count
    terms = run.zeros(len(run.episodes)).index_add(
        0, level.episodes.to(run.device), (weights * residuals).sum(1) * per_episode
    )
    first_values = features.at_target(values[:, :1]) + offsets[0]
    terms += run.start_weights()[:, 0] * first_values[pool.starts, 0]
    places, sizes = (level.steps[: features.rows], level.episodes, 0), weights.abs()
    trace.weights[places] = weights.sum(1) * per_episode
    all_residuals = torch.zeros_like(trace.weights, dtype=torch.float32)
    all_residuals[places] = ((sizes * residuals).sum(1) / sizes.sum(1)).nan_to_num(0.0).float()
    for column, group in zip(sizes.T, groups, strict=True):
        trace.leverage[group] = (
            run.group.gather(torch.cat([column, run.zeros(1)]).max()).max() / trace.discounts[group].sum()
        )

    support, unseen, visits = Support(run, method.discriminator, pooled=True), UnseenPairs(run), chain.starts.clone()
    visits[pool.successors] += weights.sum(1, keepdim=True)[pool.rows]
    support.add(level, visits)
    unseen.add(level, visits, chain.targets(values[:, 1:2], offsets[1:2]) - first_values[: features.rows])
    return Critique(
        terms[:, None],
        bias + beyond.sum(0),
        beyond,
        deviation[None].hypot(unseen.deviation()),
        unmatched,
        support.finish(),
        None,
        _drift(level, residuals),
        all_residuals,
    )


def _overshoot(
    features: Features, steps: list[int], weights: Tensor, previous: Tensor, values: Tensor, offsets: Tensor
) -> Tensor:
    """[horizon, 1], the gaps on the critic's cuts. Each column of weights is judged by the critic of one of `steps`."""
    level, run = features.level, features.level.run
    curve = run.zeros(run.horizon, 1)
    fitted, expected = (at(values[:, steps]) + offsets[steps] for at in (features.at_logged, features.at_target))
    gaps = overshoot.gaps(level, weights, previous, *cuts(level, fitted, expected, steps))
    curve[steps] = overshoot.evident(gaps.T[..., None])
    return curve


def _drift(level: Level, residuals: Tensor) -> Tensor | None:
    """The logged steps at which the residuals [k, C] lean one way, if the step explains much of them; else None."""
    total, steps = level.total, level.steps[: len(residuals)].to(residuals.device)
    longest = int(level.group.gather(level.run.episodes.lengths.max()).max())
    counts = total(residuals.new_zeros(longest, 1).index_add(0, steps, torch.ones_like(residuals[:, :1])))
    sums = total(residuals.new_zeros(longest, residuals.shape[1]).index_add(0, steps, residuals))
    variance = level.mean(residuals.square())
    # A chi-squared of one degree a step, less what chance gives.
    excess = ((sums.square() / counts / variance).nan_to_num(0.0) - 1) * (counts > 0)
    evident = (excess.sum(0) > _DRIFT_SHARE * level.count) & (excess.sum(0) > 10 * (counts > 0).sum().sqrt())
    evident &= variance.sqrt() > 1e-3 * level.norm(level.rewards)
    return (excess[:, evident] > 0.25 * excess[:, evident].amax(0)).any(1).cpu() if evident.any() else None
