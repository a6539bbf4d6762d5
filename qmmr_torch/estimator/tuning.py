"""Choose the penalty and the discriminator's scales from the data.

The weights need match only Q, so the best class is the one in which Q is smallest. The critics, or else a pilot run of
fitted-Q evaluation, give samples of Q. The scales are moved to raise those samples' marginal likelihood under the
class's ridge regression. That weighs fit against size with no held-out data and no true value.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qmmr_torch import tuned
from qmmr_torch.critics.learning import Critics
from qmmr_torch.discriminators.ascent import ascend
from qmmr_torch.discriminators.protocol import Discriminator
from qmmr_torch.discriminators.ridge import ridge, spread
from qmmr_torch.encoding.columns import listed_states
from qmmr_torch.estimator.backward import backward
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.choice import Choice
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.tail import filled_levels, matched_levels


@dataclass(frozen=True)
class Sample:
    """Values of Q, with noise, at a level's logged pairs: [k, P]."""

    level: Level
    targets: Tensor

    @cached_property
    def deviation(self) -> Tensor:
        """[P]."""
        return _centered(self.level, self.targets, self.level.weighted, self.level.share)[1]


def tune(
    run: Levels, method: Method, critics: Critics | None = None, rewards: Callable[[Level], Tensor] | None = None
) -> Method:
    """Tune on a bounded number of the episodes, and on the levels that the discount leaves some weight.

    Without `critics`, `rewards` may give [k, C] columns in place of a level's own. The strength n · penalty is a ratio
    of variances, and so carries over to all the episodes.
    """
    counting = sum(run.discount**step >= tuned.PILOT_DISCOUNT for step in range(len(run)))
    levels = min(max(counting, tuned.PILOT_LEVELS), filled_levels(run))
    few = run.subset(max(tuned.PILOT_EPISODES, tuned.PILOT_STEPS // levels), levels if levels < len(run) else None)
    discriminator, first, count = method.discriminator.resized(tuned.PILOT_UNITS), few[0], run.count
    start = first.zeros(discriminator.scale_count(first) + 1)
    start[-1] = (tuned.PILOT_PENALTY * spread(discriminator.at(first).features) / max(first.share, 1.0)).log()
    reach = torch.full_like(start, tuned.SCALE_REACH)
    reach[-1] = tuned.STRENGTH_REACH
    logs = start
    samples: list[Sample] = []
    for rates in [tuned.CRITIC_RATES] if critics else tuned.TUNING_RATES:
        choice = Choice(math.exp(logs[-1]) / (first.count * _efficiency(first)), logs[:-1], False, 0.0)
        samples.clear()  # they hold their levels, which may be large
        if critics:
            samples += _outcomes(few, critics)
        else:
            fits = backward(few, Method(discriminator, method.solver, choice, caches=False), rewards=rewards)
            samples += [Sample(fit.level, fit.targets) for fit in fits]
        logs = _ascend(discriminator, samples, logs, start, rates).clamp(-reach, reach)
    logs = (logs / tuned.GRID).round() * tuned.GRID
    # Listed states have an indicator each, and so leave no approximation error.
    gain = 1.0 if listed_states(first.run) else _gain_from_size(method.discriminator, samples, logs)
    log_candidates = float((2 * reach / tuned.GRID + 1).log().sum()) + math.log(2)
    focused = gain > tuned.FOCUS_GAIN
    # Approximation error, unlike noise, is the same for neighbors, and does not average out over more pairs.
    penalty = math.exp(logs[-1]) * (
        tuned.FOCUS_FACTOR / min(count, tuned.APPROXIMATION_PAIRS)
        if focused
        else tuned.NOISE_FACTOR / (count * _efficiency(first))
    )
    if focused and critics and critics.lead:
        penalty *= 1 + tuned.MODEL_FACTOR * critics.lead.simulation.approximation**2
    scales = discriminator.smoothed(first, logs[:-1]) if focused else logs[:-1]
    matched = matched_levels(run)
    return method.with_choice(
        Choice(penalty, scales, focused, log_candidates + math.log(len(run)) * bool(matched), matched)
    )


def _outcomes(run: Levels, critics: Critics) -> Iterator[Sample]:
    """r + γV(s′) at some levels, with the critics' V. Where the next state is unknown, their Q stands in."""
    last = min(len(run), critics.depth)
    for step in sorted({last * (2 * each + 1) // (2 * tuned.CRITIC_LEVELS) for each in range(tuned.CRITIC_LEVELS)}):
        level, following = run[step], run.zeros(run.slot_count, 1)
        if step + 1 < last:
            after = run[step + 1]
            following[after.slots] = critics.at(after).expected[:, :1]
        targets = level.rewards[:, None] + run.discount * following[level.next_slots]
        if unfinished := run.unfinished(level):
            targets[unfinished[1]] = critics.at(level).logged[unfinished[1], :1]
        yield Sample(level, targets)


def _gain_from_size(discriminator: Discriminator, samples: list[Sample], logs: Tensor) -> float:
    """By what factor a larger class leaves less unexplained. Near 1, what is left is noise."""
    small, large = map(discriminator.resized, tuned.COMPARED_SIZES)
    picks = _pick(samples, 4, "size") if small is not large else []
    gains = [(_fit(small, each, logs, 0)[0] / _fit(large, each, logs, 0)[0]).log().mean() for each in picks]
    return math.exp(sum(gains) / len(gains)) if gains else 1.0


def _ascend(
    discriminator: Discriminator, samples: list[Sample], logs: Tensor, start: Tensor, rates: Sequence[float]
) -> Tensor:
    picks = _pick(samples, len(rates), "ascent")
    evidence = min(len({id(each.level) for each in picks}), 10)  # about how many samples share the prior

    def log_posterior(logs: Tensor, iteration: int) -> Tensor:
        prior = (logs - start).square().sum() / (2 * tuned.PRIOR_DEVIATION**2 * evidence)
        return _fit(discriminator, picks[iteration], logs, iteration)[1] - prior

    return ascend(log_posterior, logs, rates) if picks else logs


def _pick(samples: list[Sample], count: int, purpose: str) -> list[Sample]:
    """Samples in random order, more often those whose Q varies most; none if Q is constant."""
    usable = [each for each in samples if each.level.size > 8]
    if not usable:
        return []
    sizes = torch.stack([each.deviation for each in usable]).mean(1).cpu()
    sizes = sizes * sizes.new_tensor([each.level.size for each in usable])
    if not sizes.sum() > 0:
        return []
    order = torch.randperm(count, generator=usable[0].level.streams.generator(purpose), device="cpu")
    return [
        usable[index]
        for index in torch.searchsorted(sizes.cumsum(0) / sizes.sum(), (order.to(sizes.dtype) + 0.5) / count)
    ]


def _fit(discriminator: Discriminator, sample: Sample, logs: Tensor, salt: int) -> tuple[Tensor, Tensor]:
    """For θ ~ N(0, σ² / strength) and noise N(0, σ²): each policy's best σ², and the mean log-likelihood there."""
    level, targets = sample.level, sample.targets
    features = discriminator.at(level, level.group.share(logs[:-1])).features
    most = tuned.PILOT_STEPS if level.run.horizon == 1 and features.size < 256 else tuned.PILOT_STEPS // 2
    if level.size > most * 1.1:
        rows = level.sample(most, salt)
        features, targets = features.select(rows), targets[rows]
    count = level.count * _efficiency(level)
    targets, deviation = _centered(level, targets, features.emphasized, features.share)
    targets = torch.where(deviation > 0, targets / deviation, 0.0)
    weighted = features.emphasized(targets)
    system, moments = ridge(features, logs[-1].exp() / count), features.logged(weighted)
    unexplained = (level.mean(weighted * targets) - (moments * system.solve(moments)).sum(0)) / features.share
    noise = unexplained.clamp(min=0) + tuned.LEAST_NOISE
    return noise, -(features.share * count * noise.log().mean() + system.log_determinant()) / 2


def _efficiency(level: Level) -> float:
    """What an episode is worth as evidence: less than 1 where sample weights are uneven."""
    return level.run.effective_count / level.run.count


def _centered(
    level: Level, targets: Tensor, weighted: Callable[[Tensor], Tensor], share: float | Tensor
) -> tuple[Tensor, Tensor]:
    """Targets less their mean, and their standard deviation, which is 0 where they vary by rounding alone."""
    mean = level.mean(weighted(targets)) / share
    centered = targets - mean
    deviation = (level.mean(weighted(centered.square())) / share).sqrt()
    return centered, deviation * (deviation > 1e-9 * mean.abs())
