"""From a policy's sweep to its result."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from qmmr_torch import checks
from qmmr_torch.checks.case import Case
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.estimator.bounds import bounds
from qmmr_torch.estimator.decisions.groups import Grouping, assess_groups
from qmmr_torch.estimator.decisions.practice import dropped_out
from qmmr_torch.estimator.decisions.profile import Profile
from qmmr_torch.estimator.decisions.standing import Standing
from qmmr_torch.estimator.decisions.totals import running_total
from qmmr_torch.estimator.distribution import estimate_distribution
from qmmr_torch.estimator.notes import notes
from qmmr_torch.estimator.signals import with_signals
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.results.decisions import Basis, Shortfall
from qmmr_torch.results.naming import named
from qmmr_torch.results.result import Result
from qmmr_torch.results.risk import Statistic
from qmmr_torch.scores.doubt import Doubt
from qmmr_torch.scores.scores import relative


def answer(
    sweep: Sweep, episodes: Episodes, policy: object, signals: Mapping[str, Tensor], grouping: Grouping | None
) -> Result:
    """`episodes` and `policy` are as the user gave them."""
    standing, profile = Standing(sweep), Profile.of(sweep, episodes)
    result = with_signals(named(_result(standing, episodes, profile), episodes, policy), standing.practice, signals)
    if sweep.request.distribution:
        result = replace(result, distribution=estimate_distribution(sweep, episodes, policy, result))
    if grouping:
        groups, p_value = assess_groups(sweep, grouping, result.reliable, lambda own: checks.of_weights(_case(own)))
        result = replace(result, by=grouping.column, groups=groups, groups_p_value=p_value)
    return replace(result, running_total=running_total(standing))


def _case(standing: Standing, shortfalls: Sequence[Shortfall] = ()) -> Case:
    sweep, returns = standing.sweep, standing.returns
    judged = _settings(sweep), returns.value.noise, returns.value_interval(sweep.request.confidence)
    return Case(sweep.run.by_step(), sweep.trace, sweep.critique, sweep.method, *judged, sweep.critics, shortfalls)


def _result(standing: Standing, episodes: Episodes, profile: Profile) -> Result:
    sweep, returns, case = standing.sweep, standing.returns, _case(standing, profile.shortfalls)
    request, run, trace, value = sweep.request, case.run, sweep.trace, returns.value
    warnings, (bound, tight_bound) = checks.warnings(case), bounds(sweep)
    ratio = relative(run, returns.gain, returns.base, request.confidence)
    return Result(
        estimate=value.estimate,
        interval=case.interval,
        reliable=not warnings,
        warnings=warnings,
        notes=notes(sweep, case),
        bound=bound,
        tight_bound=tight_bound,
        standard_error=value.noise.standard_error,
        bias=value.bias,
        behavior_value=returns.base.estimate,
        behavior_interval=returns.base_interval(request.confidence),
        gain_interval=returns.gain_interval(request.confidence),
        relative_gain=Statistic(*ratio, not warnings) if ratio else None,
        weights=trace.weights.cpu(),
        matching_loss=trace.matching_loss.cpu().clone(),
        matching_noise=trace.matching_noise.cpu().clone(),
        second_moment=trace.second_moment.cpu().clone(),
        effective_sample_size=trace.effective_sample_size().cpu(),
        leverage=trace.leverage.cpu().clone(),
        unsupported=case.unsupported,
        logged_rewards=standing.practice.rewards,
        reweighted_rewards=trace.rewards.cpu().clone(),
        influence=value.noise.deviations,
        gain_influence=returns.gain.noise.deviations,
        lengths=run.episodes.lengths,
        source_rows=run.episodes.source_rows,
        sample_weights=None if run.sample_weights is None else run.sample_weights.cpu(),
        clusters=run.episodes.clusters,
        horizon=run.horizon,
        discount=run.discount,
        confidence=request.confidence,
        stationary=request.stationary,
        settings=case.settings,
        outcome=episodes.reward_name,
        minimize=bool(request.minimize),
        dropped_out=dropped_out(run),
        balance=profile.balance,
        shortfalls=profile.shortfalls,
        exposure=profile.exposure,
        basis=Basis(Doubt.of(value), Doubt.of(returns.gain), returns.limits, sweep.scores.estimate, _digest(episodes)),
    )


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


def _digest(episodes: Episodes) -> str:
    """It leaves out the observations, since results that saw different columns of the same logs can be paired."""
    digest = hashlib.sha256()
    for name in ("lengths", "actions", "rewards", "weights", "clusters"):
        if (values := getattr(episodes, name)) is not None:
            digest.update(name.encode())
            digest.update((values.float() if values.is_floating_point() else values.long()).contiguous().numpy().data)
    return digest.hexdigest()
