"""Choose the penalty and the discriminator's scales from the data.

The weights need match only Q, so the best class is the one in which Q is smallest. A pilot run of fitted-Q evaluation
gives samples of Q, and the scales are moved to raise those samples' marginal likelihood under the class's ridge
regression. That weighs fit against size with no held-out data and no true value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.discriminators.ascent import ascend
from qmmr_torch.discriminators.encoding import listed_states
from qmmr_torch.discriminators.protocol import Discriminator
from qmmr_torch.discriminators.ridge import ridge, spread
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.method import MISFIT_PAIRS, Choice, Method
from qmmr_torch.uncertainty.critic import backward

_RATES = [[0.25] * 20, [0.2] * 15 + [0.1] * 10 + [0.05] * 5]  # Adam's steps, a round for each pilot run
_PILOT_EPISODES, _PILOT_STEPS = 1000, 4000
_GRID, _SCALE_REACH, _STRENGTH_REACH = 0.25, 6.0, 64.0  # the choices: logarithms on this grid, within these reaches
_PRIOR_DEVIATION = 2.0
_MISFIT_GAIN = 1.4  # a larger class that explains this much more shows misfit; noise gives at most about 1.1
_MISFIT_FACTOR = 10.0  # on the penalty: the likelihood takes residuals to be independent, and misfit is not
_NOISE_FACTOR = 0.25  # on the penalty: one level's best shrinkage is too much, as it adds up over the levels
_LEAST_NOISE = 1e-3  # as a share of Q's variance: a perfect fit must not drive the penalty to zero


@dataclass(frozen=True)
class Sample:
    """Values of Q, with noise, at a level's logged pairs: [k, P]."""

    level: Level
    targets: Tensor


Pilot = Callable[[Method], list[Sample]]


def tune_by_level(run: Levels, method: Method) -> Method:
    """Tune on a bounded number of the episodes."""
    few = run.subset(max(_PILOT_EPISODES, _PILOT_STEPS // len(run)))
    return tune(
        run.count, few[0], method, lambda pilot: [Sample(fit.level, fit.targets) for fit in backward(few, pilot)]
    )


def tune(count: int, first: Level, method: Method, pilot: Pilot) -> Method:
    """`count` is the coming run's n. The strength n · penalty is a ratio of variances, and so carries over to it."""
    discriminator = method.discriminator.resized(0.5)
    start = first.run.zeros(discriminator.scale_count(first) + 1)
    start[-1] = (0.03 * spread(discriminator.at(first).features)).log()
    reach = torch.full_like(start, _SCALE_REACH)
    reach[-1] = _STRENGTH_REACH
    logs = start
    for rates in _RATES:
        choice = Choice(math.exp(logs[-1]) / first.count, logs[:-1], False, 0.0)
        samples = pilot(Method(discriminator, method.solver, choice))
        logs = _ascend(discriminator, samples, logs, start, rates).clamp(-reach, reach)
    logs = (logs / _GRID).round() * _GRID
    # Listed states have an indicator each, and so leave no misfit.
    gain = 1.0 if listed_states(first.run) else _gain_from_size(method.discriminator, samples, logs)
    log_candidates = float((2 * reach / _GRID + 1).log().sum()) + math.log(2)
    focused = gain > _MISFIT_GAIN
    # Misfit, unlike noise, is the same for neighbors, and does not average out over more pairs than the pilot had.
    penalty = math.exp(logs[-1]) * (_MISFIT_FACTOR / min(count, MISFIT_PAIRS) if focused else _NOISE_FACTOR / count)
    scales = discriminator.smoothed(first, logs[:-1]) if focused else logs[:-1]
    choice = Choice(penalty, scales, focused, log_candidates)
    return method.with_choice(choice)


def _gain_from_size(discriminator: Discriminator, samples: list[Sample], logs: Tensor) -> float:
    """By what factor a larger class leaves less unexplained. Near 1, the rest is noise; well above, misfit."""
    small, large = discriminator.resized(0.25), discriminator.resized(1.5)
    picks = _pick(samples, 4, "size") if small is not large else []
    gains = [(_fit(small, each, logs, 0)[0] / _fit(large, each, logs, 0)[0]).log().mean() for each in picks]
    return math.exp(sum(gains) / len(gains)) if gains else 1.0


def _ascend(
    discriminator: Discriminator, samples: list[Sample], logs: Tensor, start: Tensor, rates: list[float]
) -> Tensor:
    picks = _pick(samples, len(rates), "ascent")
    evidence = min(len({id(each.level) for each in picks}), 10)  # about how many samples share the prior

    def log_posterior(logs: Tensor, iteration: int) -> Tensor:
        prior = (logs - start).square().sum() / (2 * _PRIOR_DEVIATION**2 * evidence)
        return _fit(discriminator, picks[iteration], logs, iteration)[1] - prior

    return ascend(log_posterior, logs, rates) if picks else logs


def _pick(samples: list[Sample], count: int, purpose: str) -> list[Sample]:
    """Samples in random order, more often those whose Q varies most; none if Q is constant."""
    usable = [each for each in samples if each.level.size > 8]
    if not usable:
        return []
    sizes = torch.stack(
        [_standardized(each.level, each.targets, each.level.size)[1].mean() * each.level.size for each in usable]
    ).cpu()
    if not sizes.sum() > 0:
        return []
    order = torch.randperm(count, generator=usable[0].level.run.generator(purpose), device="cpu")
    return [
        usable[index]
        for index in torch.searchsorted(sizes.cumsum(0) / sizes.sum(), (order.to(sizes.dtype) + 0.5) / count)
    ]


def _fit(discriminator: Discriminator, sample: Sample, logs: Tensor, salt: int) -> tuple[Tensor, Tensor]:
    """For θ ~ N(0, σ² / strength) and noise N(0, σ²): each policy's best σ², and the mean log-likelihood there."""
    level, targets = sample.level, sample.targets
    features = discriminator.at(level, level.run.group.share(logs[:-1])).features
    most = _PILOT_STEPS if level.run.horizon == 1 and features.size < 256 else _PILOT_STEPS // 2
    if level.size > most * 1.1:
        rows = level.sample(most, salt)
        features, targets = features.select(rows), targets[rows]
    size = float(features.share * level.count)
    targets, _ = _standardized(level, targets, size)
    system, moments = ridge(features, logs[-1].exp() / level.count), features.logged(targets)
    unexplained = (level.mean(targets.square()) - (moments * system.solve(moments)).sum(0)) / features.share
    noise = unexplained.clamp(min=0) + _LEAST_NOISE
    return noise, -(size * noise.log().mean() + system.log_determinant()) / 2


def _standardized(level: Level, targets: Tensor, size: float) -> tuple[Tensor, Tensor]:
    """Targets with mean 0 and variance 1, or 0 where they vary by rounding alone; and their standard deviation."""
    mean = level.mean(targets) * level.count / size
    deviation = level.norm(targets - mean) * (level.count / size) ** 0.5
    deviation = deviation * (deviation > 1e-9 * mean.abs())
    return torch.where(deviation > 0, (targets - mean) / deviation, 0.0), deviation
