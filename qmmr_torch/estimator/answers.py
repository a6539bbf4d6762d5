"""From a policy's sweep to its result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from qmmr_torch import checks
from qmmr_torch.checks.case import Case
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.estimator.bounds import bounds
from qmmr_torch.estimator.distribution import estimate_distribution
from qmmr_torch.estimator.notes import notes
from qmmr_torch.estimator.signals import assess_signals
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.levels.behavior import logged_returns
from qmmr_torch.levels.levels import Levels
from qmmr_torch.results.naming import named
from qmmr_torch.results.result import Result
from qmmr_torch.scores.interval import within
from qmmr_torch.scores.noise import Noise


def answer(sweep: Sweep, episodes: Episodes, policy: object, signals: Mapping[str, Tensor]) -> Result:
    """`episodes` and `policy` are as the user gave them."""
    request, run, trace, scores = sweep.request, sweep.run.by_step(), sweep.trace, sweep.scores
    returns, logged_rewards = logged_returns(run)
    behavior_value, settings = float(run.group.total(returns.sum())) / run.count, _settings(sweep)
    ends = _possible(run, scores.interval(request.confidence), scores.estimate, request.reward_range is not None)
    ends = within(ends, scores.estimate, request.limits(run)) if request.return_range else ends
    case = Case(run, trace, sweep.critique, sweep.method, settings, scores.noise, ends)
    warnings = checks.warnings(case)
    gain_noise = Noise.over(run, scores.noise.deviations * run.count - returns)
    bound, tight_bound = bounds(sweep)
    result = Result(
        estimate=scores.estimate,
        interval=ends,
        reliable=not warnings,
        warnings=warnings,
        notes=notes(sweep, case),
        bound=bound,
        tight_bound=tight_bound,
        standard_error=scores.noise.standard_error,
        bias=scores.bias,
        behavior_value=behavior_value,
        gain_interval=replace(scores, estimate=scores.estimate - behavior_value, noise=gain_noise).interval(
            request.confidence
        ),
        weights=trace.weights.cpu(),
        matching_loss=trace.matching_loss.cpu().clone(),
        matching_noise=trace.matching_noise.cpu().clone(),
        second_moment=trace.second_moment.cpu().clone(),
        effective_sample_size=trace.effective_sample_size().cpu(),
        leverage=trace.leverage.cpu().clone(),
        unsupported=case.unsupported,
        logged_rewards=logged_rewards,
        reweighted_rewards=trace.rewards.cpu().clone(),
        influence=scores.noise.deviations,
        lengths=run.episodes.lengths,
        source_rows=run.episodes.source_rows,
        horizon=run.horizon,
        discount=run.discount,
        confidence=request.confidence,
        stationary=request.stationary,
        settings=settings,
        minimize=request.minimize,
    )
    result = replace(named(result, episodes, policy), signals=assess_signals(sweep, result, signals))
    if request.distribution:
        result = replace(result, distribution=estimate_distribution(sweep, episodes, policy, result))
    return result


def _settings(sweep: Sweep) -> dict[str, Any]:
    """With what was chosen from the data, which critics served, and what they give by themselves."""
    settings, choice, opinions = sweep.request.settings(sweep.run), sweep.method.choice, sweep.critique.opinions
    if choice:
        settings |= {
            "chosen_penalty": choice.penalty,
            "chosen_focus": choice.focused,
            "chosen_log_scales": choice.scales.tolist(),
        }
    rewards = sweep.critics and sweep.critics.rewards
    found = {name: opinions and getattr(opinions, name) for name in ("model", "model_value", "plain_value")}
    return settings | found | {"regression": ", ".join(rewards.kept) if rewards else None}


def _possible(run: Levels, ends: tuple[float, float], estimate: float, declared: bool) -> tuple[float, float]:
    """Cut off impossible returns. Observed rewards may not be the extremes, so they only cut a useless interval."""
    (low, high), (least, most) = ends, run.value_range
    if not declared and high - low <= most - least:
        return ends
    return max(low, min(least, estimate)), min(high, max(most, estimate))
