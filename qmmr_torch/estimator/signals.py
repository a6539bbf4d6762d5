"""Other rewards and costs: the run's own weights give each one's sum, and a critic of its own judges them on it.

The weights' class was tuned for the reward, and may be blind to what a signal depends on. So the critics' class is
tuned anew, once for all the signals, and they share its features and factorizations.
"""

import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from qmmr_torch.estimator.pooling import reweight_pooled, tune_pooled
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.tuning import tune_by_level
from qmmr_torch.levels.levels import Levels
from qmmr_torch.results.result import Result
from qmmr_torch.results.risk import Signal
from qmmr_torch.scores.interval import interval
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty.behavior import sum_returns
from qmmr_torch.uncertainty.checks.dominant_episodes import LEAST_FREEDOM
from qmmr_torch.uncertainty.checks.matching import MOST_BIAS
from qmmr_torch.uncertainty.critic import criticize

_ROUNDING = 1e-5  # of the range of the signal's sums
_LEAST_BIAS = 0.1  # of the logged sums' standard deviation: a smaller one is no cause for doubt, however sure it is


def assess_signals(
    request: Request, run: Levels, trace: Trace, results: list[Result], signals: Mapping[str, Tensor]
) -> list[dict[str, Signal]]:
    """For each of the run's policies, the `signals` by name. Their values are in the episodes' row order."""
    found: list[dict[str, Signal]] = [{} for _ in results]
    if not signals:
        return found
    method = request.method(run)
    if method.solver.automatic:
        tune = tune_pooled if request.stationary else tune_by_level
        method = tune(run.with_rewards(_blend(run, signals)), method)
    for name, values in signals.items():
        for own, signal in zip(found, _assess(run.with_rewards(values), method, trace, results), strict=True):
            own[name] = signal
    return found


def _blend(run: Levels, signals: Mapping[str, Tensor]) -> Tensor:
    """One reward that depends on all that the signals do: their standardized sum, with signs that do not cancel."""
    blend, count = torch.zeros_like(run.episodes.rewards, dtype=run.wide), run.group.count(run.episodes.steps)
    for values in signals.values():
        deviation = (run.total((values - run.total(values.sum()) / count).square().sum()) / count).sqrt()
        scaled = values / (deviation if deviation > 0 else 1)
        product, first, second = run.total(torch.stack([blend @ scaled, blend.sum(), scaled.sum()]))
        blend += scaled if product >= first * second / count else -scaled
    return blend


def _assess(run: Levels, method: Method, trace: Trace, results: list[Result]) -> Iterator[Signal]:
    """`run` has the signal for its reward."""
    stationary, (least, most) = results[0].stationary, run.value_range
    estimates = _reweighted(run, trace.weights, 1.0 if stationary else run.discount)  # pooled weights hold the discount
    if stationary:
        # The pooled critic needs each level's share of a weight, so it judges weights of its own.
        _, own, critique = reweight_pooled(run, method)
        biases = critique.bias + estimates - own.estimate
    else:
        critique = criticize(run, method, trace)
        biases = critique.bias
    sums = sum_returns(run)[0]
    behavior_value, spread = (
        float(run.total(sums.sum())) / run.count,
        Noise.over(run, sums).standard_error * run.count**0.5,
    )
    for policy, result in enumerate(results):
        estimate, bias = float(estimates[policy]), float(biases[policy])
        noise = Noise.over(run, critique.terms[:, policy])
        deviation = math.hypot(float(critique.bias_deviation[policy]), _ROUNDING * (most - least))
        ends = interval(estimate, noise, bias, deviation, result.confidence, method.left_out(run))
        warnings = list(_warnings(run, noise, bias, deviation, spread)) if result.reliable else []
        # As much of the bias as stands out from the noise is taken off. The interval holds both ends of that move.
        size = math.hypot(noise.standard_error, deviation)
        taken = bias - size**2 / bias if size < abs(bias) < math.inf else 0.0
        yield Signal(estimate - taken, ends, result.reliable and not warnings, warnings, bias - taken, behavior_value)


def _reweighted(run: Levels, weights: Tensor, discount: float) -> Tensor:
    """[P], the discounted sum of each step's mean of weight × reward."""
    total = run.zeros(weights.shape[2])
    for step, row in enumerate(weights[: int(run.episodes.lengths.max())]):
        owners, rows = run.episodes.at_level(step)
        total += discount**step * run.episodes.rewards[rows].to(run.device) @ row[owners]
    return run.total(total) / run.count


def _warnings(run: Levels, noise: Noise, bias: float, deviation: float, spread: float) -> Iterator[str]:
    if run.reward_range == (0.0, 0.0):
        yield "It is 0 at every logged step, so the logs cannot show when it is not. Log episodes in which it varies."
    elif not abs(bias) <= max(MOST_BIAS * math.hypot(noise.standard_error, deviation), _LEAST_BIAS * spread):
        yield (
            f"The weights were matched for the reward, and are off by about {bias:+.3g} on this signal. The estimate "
            "rests on a regression's correction of them. For weights that suit it, evaluate logs that have it as "
            "their reward."
        )
    elif noise.freedom < LEAST_FREEDOM and noise.standard_error > _ROUNDING * (run.value_range[1] - run.value_range[0]):
        yield "One or two episodes or clusters sway it more than all the others, so its error cannot be judged."
