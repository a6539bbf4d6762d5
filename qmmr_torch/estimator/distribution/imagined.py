"""The return's distribution in the learned model, corrected by the weights on real steps.

A step with the outcome y = r + γV(s′) at level h leaves the return at γ^h · y plus a rest: what was earned before, and
the luck that comes after. The critic takes that rest to be normal, given the level and V(s), as fitted to the imagined
episodes. That gives the chance of ending below a threshold after any step. The correction is the weighted sum over
the logged steps of that chance after the real outcome, less that after outcomes drawn from the model.
"""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.critics.learning import Learned
from qmmr_torch.critics.sampler import Imagined
from qmmr_torch.errors import InputError
from qmmr_torch.estimator.distribution.steps import Cdf, Draft, tails
from qmmr_torch.levels.levels import Levels
from qmmr_torch.scores.noise import Noise
from qmmr_torch.tuned import learned as tuned_mean
from qmmr_torch.tuned import risk as tuned
from qmmr_torch.uncertainty.assessment import Assessment


def imagine(run: Levels, learned: Learned) -> Imagined | None:
    """None, in every process, if the target fails in an imagined state."""
    horizon = sum(run.discount**step >= tuned.LEAST_DISCOUNT for step in range(run.horizon))
    least, most = tuned.EPISODE_RANGE
    count = int(min(max(tuned.IMAGINED_STEPS / float(learned.simulation.survival.sum()), least), most))
    try:
        imagined = learned.sampler.episodes(count, horizon, run.generator("returns"))
    except InputError:
        imagined = None
    if run.group.count(imagined is None or not bool(imagined.returns.isfinite().all())) or imagined is None:
        return None
    # Processes on different hardware learn slightly different networks, so all take the first one's returns.
    rest = (getattr(imagined, each.name) for each in fields(imagined)[1:])
    return Imagined(run.total(imagined.returns * (run.group.rank == 0)), *rest)


def forgets(run: Levels, learned: Learned, imagined: Imagined) -> bool:
    """Whether one episode's errors go together. That leaves the mean as it is, but not the spread of the returns."""
    steps = torch.arange(len(learned.residuals), device=run.device)
    errors = learned.residuals * run.discount ** steps[:, None].to(run.wide)
    products = (errors.sum(0).square() - errors.square().sum(0)) * run.start_weights()[:, 0]
    excess = abs(float(run.total(products.sum()))) / run.count - 2 * Noise.over(run, products).standard_error
    return excess > tuned.MOST_LASTING * float(imagined.returns.var()) + (1e-5 * max(map(abs, run.value_range))) ** 2


@dataclass(frozen=True)
class _Rest:
    """[levels] each: a normal distribution whose mean is linear in V(s)."""

    constants: Tensor
    slopes: Tensor
    deviations: Tensor

    @staticmethod
    def fit(rests: Tensor, values: Tensor, levels: Tensor, depth: int, least: Tensor) -> "_Rest":
        def means(columns: Tensor) -> Tensor:
            return columns.new_zeros(depth).index_put_((levels,), columns, accumulate=True) / counts

        counts = levels.bincount(minlength=depth).clamp(min=1)
        center, mean = means(values), means(rests)
        values, rests = values - center[levels], rests - mean[levels]
        slopes = means(values * rests) / (means(values.square()) + least.square())
        deviations = means((rests - slopes[levels] * values).square()).sqrt()
        return _Rest(mean - slopes * center, slopes, deviations.hypot(least))

    def tails(self, outcomes: Tensor, values: Tensor, levels: Tensor, thresholds: Tensor) -> Tensor:
        """[B, 2K], the means of `tails` for returns of `outcomes` plus the rest. `thresholds` is [2, K]."""
        means, deviations = outcomes + self.constants[levels] + self.slopes[levels] * values, self.deviations[levels]
        below, short = ((thresholds[:, None] - means[:, None]) / deviations[:, None]).clamp(-1e6, 1e6).float()
        shortfalls = short * torch.special.ndtr(short) + (-short.square() / 2).exp() / math.sqrt(2 * math.pi)
        return torch.cat([torch.special.ndtr(below), shortfalls * deviations[:, None]], 1)


def from_model(run: Levels, learned: Learned, imagined: Imagined, mean: Assessment, warnings: list[str]) -> Draft:
    returns, count = imagined.returns, len(imagined.returns)
    cdf = Cdf.of(returns, torch.full_like(returns, 1 / count)).proper()
    thresholds = cdf.quantiles(tuned.THRESHOLD_SHARES)
    starts, errors = _terms(run, learned, imagined, mean.result.weights, cdf, thresholds)
    corrections = run.total(errors.sum(0)) / run.count
    noises = [Noise.over(run, each) for each in (starts + errors * learned.optimism).T]
    noise, own = (returns.new_tensor([each.standard_error for each in some]) for some in (noises, _over(run, errors)))

    # An error in the chances of episodes moves each function's mean in proportion to that function's spread. So what
    # is known of the mean return's bias carries over, and so does its noise where the normal rests understate it.
    spreads = tails(returns, thresholds).std(0)
    shares = (spreads / returns.std()).nan_to_num(0.0, 0.0)
    variances = (
        spreads.square() / count
        + (shares * mean.bias_deviation).square()
        + ((shares * mean.result.standard_error).square() - noise.square()).clamp(min=0)
        + tuned_mean.CORRECTION_SHARE**2 * (corrections.square() - own.square()).clamp(min=0)
    )
    shift = mean.bias_deviation if learned.sampler.reward_values is None else 0.0
    # The model may know more than as many episodes of the target would show, but not of outcomes that were never met.
    effective = min(run.effective_count, float(noises[0].units))
    chances = corrections[: len(thresholds)].abs() - tuned.MOST_DEVIATIONS * own[: len(thresholds)]
    if not chances.max() <= tuned.MOST_CORRECTION:
        worst = int(chances.argmax())
        warnings = [
            *warnings,
            f"Real steps change the model's chance of a return up to {float(thresholds[worst]):.4g} by "
            f"{float(corrections[worst]):+.2f}, too much to trust either. Log episodes closer to the target.",
        ]
    return Draft("model", cdf, thresholds, corrections, noises, variances.sqrt(), shift, effective, warnings)


def _terms(
    run: Levels, learned: Learned, imagined: Imagined, weights: Tensor, cdf: Cdf, thresholds: Tensor
) -> tuple[Tensor, Tensor]:
    """[episodes, 2K] each: the critic's `tails` at the first state, and the weighted errors of the model in them."""
    sampler, levels, values = learned.sampler, imagined.levels, imagined.values
    discounts, generator = sampler.steps.discounts, run.generator(f"outcomes {run.streams.first_episode}")
    least = (tuned.LEAST_REST * imagined.returns.std()).clamp(min=1e-6 * max(*map(abs, run.value_range), 1e-100))
    rests, first = imagined.returns[imagined.owners] - discounts[levels] * imagined.outcomes, levels == 0
    rest = _Rest.fit(rests, values, levels, learned.depth, least)
    whole = _Rest.fit(imagined.returns, values[first], levels[first], 1, least)
    # A smooth chance would split an atom that lies on its threshold, so that moves halfway to the next return.
    following = pad(cdf.returns, (0, 1), value=math.inf)[torch.searchsorted(cdf.returns, thresholds, right=True)]
    both = torch.stack([(thresholds + following) / 2, thresholds])

    zeros = torch.zeros_like(learned.starts)
    starts = whole.tails(zeros, learned.starts, zeros.long(), both) * run.start_weights()[:, :1]
    errors = torch.zeros_like(starts)
    for owners, steps, rows in sampler.steps.blocks():
        scales, values = discounts[rows.levels], sampler.critic.values(rows.states, rows.levels)
        real = rows.rewards + run.discount * learned.futures[steps, owners]
        gaps = rest.tails(scales * real, values, rows.levels, both)
        for _ in range(tuned.DRAWS):
            gaps -= rest.tails(scales * sampler.outcomes(rows, generator), values, rows.levels, both) / tuned.DRAWS
        own = weights[steps, owners].to(run.device) / (scales if sampler.steps.pooled else 1)
        known = rows.continues | rows.terminated | (rows.levels + 1 == run.horizon)
        errors.index_put_((owners.to(run.device),), gaps * (own * known)[:, None], accumulate=True)
    return starts, errors


def _over(run: Levels, terms: Tensor) -> list[Noise]:
    return [Noise.over(run, each) for each in terms.T]
