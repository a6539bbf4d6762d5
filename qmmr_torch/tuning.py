"""Choose the penalty and the discriminator's scales from the data.

The weights need match only Q, so the best class is the one in which Q is smallest. A pilot run of fitted-Q evaluation
gives samples of Q, and the scales are moved to raise those samples' marginal likelihood under the class's ridge
regression. That weighs fit against size with no held-out data and no true value.
"""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.ascent import ascend
from qmmr_torch.discriminators.protocol import Discriminator
from qmmr_torch.discriminators.ridge import ridge, spread
from qmmr_torch.levels import Level, Levels
from qmmr_torch.solvers.method import Choice, Method
from qmmr_torch.uncertainty.critic import backward


def X(name, default):
    return float(os.environ.get(name, default))


_RATES = [[0.25] * int(X("IT1", 20)), [0.2] * int(X("IT2", 15)) + [0.1] * 10 + [0.05] * 5]  # a round for each pilot run
_PILOT_EPISODES, _PILOT_STEPS = 1000, 4000
_GRID, _SCALE_REACH, _STRENGTH_REACH = 0.25, 6.0, 64.0  # the choices: logarithms on this grid, within these reaches
_PRIOR_DEVIATION = 2.0
_LEAST_NOISE = X("FLOOR", 1e-3)  # as a share of Q's variance: a perfect fit must not drive the penalty to zero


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
    """`count` is the n of the run to come. The strength n · penalty is a ratio of variances, and so carries over to it."""
    discriminator = method.discriminator.pilot()
    start = first.run.zeros(discriminator.scale_count(first) + 1)
    start[-1] = (0.03 * spread(discriminator.at(first).features)).log()
    reach = torch.full_like(start, _SCALE_REACH)
    reach[-1] = _STRENGTH_REACH
    logs = start
    for number, rates in enumerate(_RATES):
        choice = Choice(math.exp(logs[-1]) / first.count, logs[:-1], 0.0)
        samples = pilot(Method(discriminator, method.solver, choice))
        logs = _ascend(discriminator, samples, logs, start, rates, number).clamp(-reach, reach)
    logs = (logs / _GRID).round() * _GRID
    if os.environ.get("SHOW"):
        print(logs.tolist())
    choice = Choice(X("PEN", 1) * math.exp(logs[-1]) / count, logs[:-1], float((2 * reach / _GRID + 1).log().sum()))
    return with_choice(method, choice)


def with_choice(method: Method, choice: Choice) -> Method:
    return Method(method.discriminator, method.solver.with_penalty(choice.penalty), choice)


def _ascend(
    discriminator: Discriminator, samples: list[Sample], logs: Tensor, start: Tensor, rates: list[float], number: int
) -> Tensor:
    """Each step looks at one sample, and more often at those whose Q varies most."""
    sizes = torch.stack(
        [_standardized(each.level, each.targets, each.level.size)[1].mean() * each.level.size for each in samples]
    )
    sizes = sizes.cpu() * torch.tensor([each.level.size > 8 for each in samples], device="cpu")
    if not sizes.sum() > 0:
        return logs
    run = samples[0].level.run
    order = torch.randperm(len(rates), generator=run.generator(f"tuning {number}"), device="cpu")
    picks = torch.searchsorted(sizes.cumsum(0) / sizes.sum(), (order + 0.5).to(sizes.dtype) / len(rates)).tolist()
    evidence = min(float(sizes.sum() / sizes.max()), 10.0)  # about how many samples share the prior

    def log_posterior(logs: Tensor, iteration: int) -> Tensor:
        prior = (logs - start).square().sum() / (2 * _PRIOR_DEVIATION**2 * evidence)
        return _log_likelihood(discriminator, samples[picks[iteration]], logs, iteration) - prior

    return ascend(log_posterior, logs, rates)


def _log_likelihood(discriminator: Discriminator, sample: Sample, logs: Tensor, iteration: int) -> Tensor:
    """With θ ~ N(0, σ² / strength) and noise N(0, σ²), at the best σ; a mean over the policies."""
    level, targets = sample.level, sample.targets
    features = discriminator.at(level, level.run.group.share(logs[:-1])).features
    most = _PILOT_STEPS if level.run.horizon == 1 else 2 * _PILOT_EPISODES
    if level.size > most * 1.1:
        rows = level.sample(most, salt=iteration)
        features, targets = features.select(rows), targets[rows]
    size = features.share * level.count
    targets, _ = _standardized(level, targets, size)
    system, moments = ridge(features, logs[-1].exp() / level.count), features.logged(targets)
    unexplained = (level.mean(targets.square()) - (moments * system.solve(moments)).sum(0)) / features.share
    return -(size * (unexplained.clamp(min=0) + _LEAST_NOISE).log().mean() + system.log_determinant()) / 2


def _standardized(level: Level, targets: Tensor, size: float) -> tuple[Tensor, Tensor]:
    """Targets with mean 0 and variance 1, or 0 where they vary by rounding alone; and their standard deviation."""
    mean = level.mean(targets) * level.count / size
    deviation = level.norm(targets - mean) * (level.count / size) ** 0.5
    deviation = deviation * (deviation > 1e-9 * mean.abs())
    return torch.where(deviation > 0, (targets - mean) / deviation, 0.0), deviation
