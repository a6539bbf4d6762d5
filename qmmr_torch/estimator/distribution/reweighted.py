"""The return's distribution from weights alone.

With the return so far in the state, the weight of an episode's last step is a weight for its return. The class is
tuned, and the weights are judged, on the chances of ending below some thresholds.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.checks.thin_logs import LEAST_EFFECTIVE
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.estimator.backward import backward
from qmmr_torch.estimator.distribution.steps import Cdf, Draft, logged_returns, tails, thresholds_of
from qmmr_torch.estimator.regressed import gap_deviation, residuals_of
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.reweighting import reweight
from qmmr_torch.estimator.tuning import tune
from qmmr_torch.levels.augmenting import augment
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.projected_gradient import ProjectedGradient
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.tuned import risk as tuned


def from_weights(request: Request, run: Levels, episodes: Episodes, policy: object) -> Draft:
    returns, complete = logged_returns(run)
    # The user's own features would not know the return so far.
    neural = request.discriminator if isinstance(request.discriminator, Neural) else Neural()
    request = replace(request, history=request.window(run))
    request = replace(request, discriminator=neural, solver=ProjectedGradient(), stationary=False, horizon=run.horizon)
    # The returns hold the discount, and the critic's rewards lie between 0 and 1.
    run = replace(
        request.levels(*_with_returns(run, request.checked(episodes), policy)), discount=1.0, reward_range=(0.0, 1.0)
    )
    lasts = (episodes.lengths.clamp(1, run.horizon) - 1).to(run.device)
    logged = Cdf.of(returns, run.start_weights()[:, 0] * complete, run).proper()
    span = (logged.returns[-1] - logged.returns[0]).clamp(min=1e-100)

    def rewards(thresholds: Tensor) -> Callable[[Level], Tensor]:
        columns = tails(returns, thresholds, request.minimize) * complete[:, None]
        columns[:, len(thresholds) :] /= span
        return lambda level: columns[level.episodes] * (lasts[level.episodes, None] == level.step)

    method = tune(run, request.method(run), rewards=rewards(logged.quantiles(tuned.TUNED_SHARES)))
    trace = reweight(run, method, run.start_weights())
    masses = trace.weights.gather(0, lasts[None])[0].nan_to_num(0.0, 0.0, 0.0) * complete / run.count
    cdf = Cdf.of(returns, masses, run)
    thresholds = thresholds_of(cdf.proper(), request.minimize)
    count = len(thresholds)
    scales = torch.cat([torch.ones_like(thresholds), span.expand(count)])
    terms, deviations, misfits = (
        each * scales for each in _criticize(run, method, trace, rewards(thresholds), 2 * count)
    )
    corrections = run.total(terms.sum(0)) / run.count - cdf.masses @ tails(cdf.returns, thresholds, request.minimize)
    noises = [Noise.over(run, each) for each in terms.T]

    effective = float((cdf.cumulative[-1].square() / run.total(masses.square().sum())).nan_to_num(0.0))
    noise = deviations.hypot(deviations.new_tensor([each.standard_error for each in noises]))[:count]
    warnings = []
    if effective < LEAST_EFFECTIVE:
        warnings.append(
            f"The return's distribution rests on {effective:.0f} effective episodes. Log more episodes, or ones "
            "closer to the target, or shorten the horizon."
        )
    elif not (corrections[:count].abs() - tuned.MOST_DEVIATIONS * noise).max() <= tuned.MOST_CORRECTION:
        warnings.append(
            "The weights do not match the target's return so far, so its distribution cannot be told. Log more "
            "episodes, or ones closer to the target."
        )
    # A class that cannot hold Q exactly also blurs the returns, unless they are few enough to tell apart.
    blurred = (
        method.choice is not None
        and method.choice.focused
        and 2 * len(cdf.returns) > run.group.count(int(complete.sum()))
    )
    # The shortfall from the best return is the return itself, turned round.
    shift = tuned.BLUR_SHARE * float(misfits[count if request.minimize else -1]) * blurred
    effective = min(effective, float(noises[0].units))
    return Draft("weights", cdf, thresholds, corrections, noises, deviations, shift, effective, warnings)


def _with_returns(run: Levels, episodes: Episodes, policy: object) -> tuple[Episodes, object]:
    """With the return so far in the state, unless it is always 0."""
    firsts = episodes.offsets.repeat_interleave(episodes.lengths)
    steps = torch.arange(episodes.steps, device="cpu") - firsts
    sums = pad((episodes.rewards.double() * run.discount ** steps.double()).cumsum(0), (1, 0))
    so_far, finals = sums[:-1] - sums[firsts], sums[episodes.offsets + episodes.lengths] - sums[episodes.offsets]
    if not run.group.count(bool(so_far.any()) or bool(finals[~episodes.terminated].any())):
        return episodes, policy
    augmented, policies = augment(episodes, [policy], so_far.float(), finals.float())
    return augmented, policies[0]


def _criticize(
    run: Levels, method: Method, trace: Trace, rewards: Callable[[Level], Tensor], columns: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Each episode's term [episodes, C] in the doubly robust means of `rewards`, and deviations [C] for their bias.

    Last comes [C], the root mean square of what the regressions leave unexplained in one of the target's episodes.
    """
    terms, (deviations, squares) = run.zeros(len(run.episodes), columns), run.zeros(2, columns)
    for fit in backward(run, method, trace, rewards):
        level, features, solved = fit.level, fit.system.features, trace.levels[fit.level.step]
        weights, problem = solved.weights, method.solver.pose(level, solved.previous)
        residuals = residuals_of(fit.system, fit.targets, weights)
        noise = weights * residuals
        if fit.surprise is not None:
            noise = noise + (solved.carried - weights) * fit.surprise
        # The residuals are enlarged to show the noise, but the estimate needs them as they are.
        exact = level.mean(weights * (fit.targets - fit.fitted) - noise)
        if level.step:
            exact = exact - level.mean(problem.previous * fit.value_cut)
        else:
            terms[level.owners] += problem.previous * fit.values
        terms[level.episodes] += noise
        terms += run.start_weights() * exact
        gaps = features.logged(weights) - problem.moments(features), level.mean(weights) - problem.mass
        deviations += gap_deviation(fit.system, fit.coefficients, residuals, *gaps)
        squares += level.mean(weights.abs() * (fit.targets - fit.fitted).square())
    return terms, deviations, squares.sqrt()
