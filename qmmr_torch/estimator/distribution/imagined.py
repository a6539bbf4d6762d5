"""The return's distribution in the learned model, corrected by the weights on real steps.

A step with the outcome y = r + γV(s′) at level h leaves the return at γ^h · y plus a rest: what was earned before, and
the luck that comes after. The critic takes that rest to be normal, given the level and V(s), as fitted to the imagined
episodes. That gives the chance of ending below a threshold after any step. The correction is the weighted sum over
the logged steps of that chance after the real outcome, less that after outcomes drawn from the model.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.critics.protocol import ModelCritic
from qmmr_torch.errors import InputError
from qmmr_torch.estimator.distribution.steps import Cdf, Draft, tails, thresholds_of
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.levels.levels import Levels
from qmmr_torch.models.protocol import uniform
from qmmr_torch.models.rollouts import Starts, roll_out
from qmmr_torch.models.transitions import Pairs
from qmmr_torch.networks.training import draw
from qmmr_torch.scores.noise import Noise
from qmmr_torch.tuned import learned as tuned_mean
from qmmr_torch.tuned import risk as tuned

_MOST_NUMBERS = 2**24


@dataclass(frozen=True)
class Imagined:
    """N episodes of the target in the `critic`'s model, with S steps in all.

    Attributes:
        possible: the rewards in ascending order, if they take only a few values. No other is then drawn.
        returns: [N], the discounted sums of the drawn rewards.
        owners, levels: [S], each step's episode and level.
        values, outcomes: [S], V(s) and r + γV(s′).
    """

    critic: ModelCritic
    possible: Tensor | None
    returns: Tensor
    owners: Tensor
    levels: Tensor
    values: Tensor
    outcomes: Tensor


def imagine(sweep: Sweep) -> Imagined | None:
    """None, in every process, if no model served or the target fails in an imagined state."""
    if not (sweep.critics and sweep.critics.lead):
        return None
    run, critic, sample, generator = sweep.run, sweep.critics.lead, sweep.critics.sample, sweep.run.generator("returns")
    horizon = sum(run.discount**step >= tuned.LEAST_DISCOUNT for step in range(run.horizon))
    steps, (least, most) = min(tuned.IMAGINED_STEPS, _MOST_NUMBERS / sample.entries), tuned.EPISODE_RANGE
    count, distinct = (
        int(min(max(steps / float(critic.simulation.survival.sum()), least), most)),
        sample.data.rewards.unique(),
    )
    possible = distinct if len(distinct) <= tuned.FEW_REWARDS else None
    starts = sample.data.select(draw(sample.weights * (sample.data.steps == 0).cpu(), count, generator))
    try:
        rollouts = roll_out(critic.model, critic.actor, Starts.at_the_start(starts, horizon), generator)
        values = critic.state_values(rollouts.pairs.states, rollouts.pairs.steps, generator)
    except InputError:
        rollouts = None
    if run.group.count(rollouts is None) or rollouts is None:
        return None
    means = rollouts.forecast.rewards.gather(1, rollouts.ended.long()[:, None])[:, 0]
    rewards = _drawn_rewards(critic, rollouts.pairs, means, rollouts.rewards - means, possible, generator)
    owners, levels = rollouts.owners.to(run.device), rollouts.pairs.steps
    returns = run.zeros(count).index_put_((owners,), rewards * sweep.trace.discounts[levels], accumulate=True)
    # Processes on unlike hardware round differently, so all take the first one's returns.
    returns, outcomes = (
        run.total(returns * (run.group.rank == 0)),
        rewards + run.discount * pad(values, (0, 1))[rollouts.following],
    )
    return Imagined(critic, possible, returns, owners, levels, values, outcomes) if returns.isfinite().all() else None


def _drawn_rewards(
    critic: ModelCritic, pairs: Pairs, means: Tensor, noise: Tensor, possible: Tensor | None, generator: torch.Generator
) -> Tensor:
    means = means + critic.added_rewards(pairs)
    if possible is None:
        return means + noise
    if len(possible) == 2:  # the mean says all
        return possible[(means > possible[0] + possible.diff() * uniform(generator, means.device, len(means))).long()]
    return possible[torch.bucketize(means + noise, (possible[1:] + possible[:-1]) / 2)]


def forgets(sweep: Sweep, imagined: Imagined) -> bool:
    """Whether one episode's errors go together. That leaves the mean as it is, but not the spread of the returns."""
    run, steps = sweep.run, torch.arange(len(sweep.residuals), device=sweep.run.device)
    errors = sweep.residuals * run.discount ** steps[:, None].to(run.wide)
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

    def tails(self, outcomes: Tensor, values: Tensor, levels: Tensor, thresholds: Tensor, minimize: bool) -> Tensor:
        """[B, 2K], the means of `tails` for returns of `outcomes` plus the rest. `thresholds` is [2, K]."""
        means, deviations = outcomes + self.constants[levels] + self.slopes[levels] * values, self.deviations[levels]
        below, short = ((thresholds[:, None] - means[:, None]) / deviations[:, None]).clamp(-1e6, 1e6).float()
        short = -short if minimize else short
        shortfalls = short * torch.special.ndtr(short) + (-short.square() / 2).exp() / math.sqrt(2 * math.pi)
        return torch.cat([torch.special.ndtr(below), shortfalls * deviations[:, None]], 1)


def from_model(sweep: Sweep, imagined: Imagined, warnings: list[str]) -> Draft:
    run, mean, returns, count = sweep.run, sweep.scores, imagined.returns, len(imagined.returns)
    cdf = Cdf.of(returns, torch.full_like(returns, 1 / count)).proper()
    thresholds = thresholds_of(cdf, sweep.request.minimize)
    starts, errors = _terms(sweep, imagined, cdf, thresholds)
    corrections = run.total(errors.sum(0)) / run.count
    noises = [Noise.over(run, each) for each in (starts + errors * imagined.critic.simulation.optimism).T]
    noise, own = (returns.new_tensor([each.standard_error for each in some]) for some in (noises, _over(run, errors)))

    # An error in the chances of episodes moves each function's mean in proportion to that function's spread. So what
    # is known of the mean return's bias carries over, and so does its noise where the normal rests understate it.
    spreads = tails(returns, thresholds, sweep.request.minimize).std(0)
    shares = (spreads / returns.std()).nan_to_num(0.0, 0.0)
    variances = (
        spreads.square() / count
        + (shares * mean.bias_deviation).square()
        + ((shares * mean.noise.standard_error).square() - noise.square()).clamp(min=0)
        + tuned_mean.CORRECTION_SHARES[1] ** 2 * (corrections.square() - own.square()).clamp(min=0)
    )
    shift = mean.bias_deviation if imagined.possible is None else 0.0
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


def _terms(sweep: Sweep, imagined: Imagined, cdf: Cdf, thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """[episodes, 2K] each: the critic's `tails` at the first state, and the weighted errors of the model in them."""
    assert sweep.critics is not None
    run, critic, levels, values, discounts = (
        sweep.run,
        imagined.critic,
        imagined.levels,
        imagined.values,
        sweep.trace.discounts,
    )
    least = (tuned.LEAST_REST * imagined.returns.std()).clamp(min=1e-6 * max(*map(abs, run.value_range), 1e-100))
    rests, first = imagined.returns[imagined.owners] - discounts[levels] * imagined.outcomes, levels == 0
    rest = _Rest.fit(rests, values, levels, run.horizon, least)
    whole = _Rest.fit(imagined.returns, values[first], levels[first], 1, least)
    # A smooth chance would split an atom that lies on its threshold, so that moves halfway to the next return.
    above = pad(cdf.returns, (0, 1), value=math.inf)[torch.searchsorted(cdf.returns, thresholds, right=True)]
    both, minimize = torch.stack([(thresholds + above) / 2, thresholds]), sweep.request.minimize

    errors, following = run.zeros(len(run.episodes), 2 * len(thresholds)), run.zeros(run.slot_count)
    for step in reversed(range(min(len(run), sweep.critics.depth))):
        level = run[step]
        pairs, own, weights = Pairs.of(level), critic.at(level).expected[:, 0], sweep.trace.levels[step].weights.clone()
        generator, seen = (
            level.generator(f"outcomes {run.streams.first_episode}"),
            (own[: len(level.actions)], pairs.steps, both, minimize),
        )
        gaps = rest.tails(discounts[step] * (level.rewards + run.discount * following[level.next_slots]), *seen)
        for _ in range(tuned.DRAWS):
            gaps -= (
                rest.tails(discounts[step] * _outcomes(imagined, pairs, step, run.discount, generator), *seen)
                / tuned.DRAWS
            )
        if unfinished := run.unfinished(level):
            weights[unfinished[1]] = 0
        errors.index_add_(0, level.episodes.to(run.device), gaps * weights)
        following.zero_()[level.slots] = own
    episodes = torch.arange(len(run.episodes), device="cpu")
    starts = following[run.slots(episodes, episodes * 0)]
    return whole.tails(
        starts * 0, starts, torch.zeros_like(starts).long(), both, minimize
    ) * run.start_weights(), errors


def _outcomes(imagined: Imagined, pairs: Pairs, level: int, discount: float, generator: torch.Generator) -> Tensor:
    """[k], r + γV(s′) for one draw from each logged pair."""
    critic, forecast = imagined.critic, imagined.critic.model.step(pairs, generator)
    ended = (uniform(generator, pairs.states.device, len(pairs)) < forecast.ending).long()[:, None]
    means = forecast.rewards.gather(1, ended)[:, 0]
    noise = means * 0 if forecast.noise is None else forecast.noise.gather(1, ended)[:, 0]
    futures = critic.state_values(
        critic.actor.remembering(pairs, level, forecast.successors)[0], pairs.steps + 1, generator
    )
    return _drawn_rewards(critic, pairs, means, noise, imagined.possible, generator) + discount * futures * (
        1 - ended[:, 0]
    )


def _over(run: Levels, terms: Tensor) -> list[Noise]:
    return [Noise.over(run, each) for each in terms.T]
