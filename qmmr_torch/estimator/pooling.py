"""`stationary=True`: every level reweights the logged steps of all levels.

Each level's weights are Φθ + c for the same Φ, so after one pass over the steps the levels run on d × d matrices.
"""

import math
from dataclasses import replace

import torch

from qmmr_torch import tuned
from qmmr_torch.discriminators.features import Dense
from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.estimator.pooled_critic import criticize_pooled
from qmmr_torch.estimator.pooled_steps import Chain, Pool
from qmmr_torch.estimator.tuning import Sample, tune
from qmmr_torch.levels.levels import Levels
from qmmr_torch.scores.noise import Noise
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty.critic import Critique, unmatched_share


def _functions(pool: Pool, method: Method) -> Functions:
    """The levels apply one operator again and again, so float32's rounding in it could grow without limit."""
    functions = method.discriminator.at(pool.level, method.scales)
    features = functions.features
    return replace(functions, features=features.widened()) if isinstance(features, Dense) else functions


def reweight_pooled(run: Levels, method: Method) -> tuple[Method, Trace, Critique]:
    """Algorithm 1 for one policy on pooled steps, with the method that was used and the critic's view of it."""
    pool = Pool.of(run)
    method = _tune(pool, method) if method.solver.automatic else method
    trace, critique = _match(pool, method)
    if method.choice and method.choice.focused:
        # Approximation error looks like noise but does not average out over more steps, so it counts once more.
        error = Noise.over(run, critique.terms[:, 0]).standard_error
        critique = replace(critique, bias_deviation=(critique.bias_deviation.square() + error**2).sqrt())
    return method, trace, critique


def tune_pooled(run: Levels, method: Method) -> Method:
    """The method with its automatic choice made, for several runs to share."""
    return _tune(Pool.of(run), method)


def _tune(pool: Pool, method: Method) -> Method:
    """Tune on a bounded number of the steps."""
    run = pool.level.run
    subset = run.subset(max(tuned.POOLED_PILOT_EPISODES, tuned.POOLED_PILOT_STEPS * run.count // pool.level.count))
    few = pool if subset is run else Pool.of(subset)

    def pilot(method: Method) -> list[Sample]:
        chain, horizon = Chain(few, _functions(few, method).features), min(pool.level.run.horizon, 500)
        coefficients, constants = chain.critics(method.critic(chain.features), horizon)
        later = sorted({1 + horizon * part // 4 for part in range(4)})
        targets = chain.targets(coefficients[:, later], constants[later])
        return [Sample(few.level, column[:, None]) for column in targets.T]

    return tune(pool.level.count, few.level, method, pilot)


def _match(pool: Pool, method: Method) -> tuple[Trace, Critique]:
    """Algorithm 1 for one policy, on pooled steps, and the critic's view of it."""
    level, run = pool.level, pool.level.run
    functions = _functions(pool, method)
    features, (system, steps, budget) = functions.features, method.solver.linear_form(functions)
    chain, critic = Chain(pool, features), method.critic(features)
    trace = Trace.empty(run, level.count, max(run.horizon, int(run.episodes.lengths.max())))
    # One episode's share of a level can be spread over as many steps as it has, and the budget grows to match.
    budget = math.inf if budget is None else budget * (level.count / run.count) ** 0.5
    mean = features.mean[:, None]

    target, mass = chain.start, run.zeros(1) + 1
    records = []
    for step in range(run.horizon):
        coefficients, constant = system.represent(target, mass, steps)
        total, centered = (mean * coefficients).sum(0) + constant, critic.apply(coefficients)
        total = total.clamp(-budget, budget)
        variance = (coefficients * centered).sum(0).clamp(min=0)
        shrink = ((budget**2 - total.square()) / variance).nan_to_num(1.0).clamp(0, 1).sqrt()
        coefficients, constant = coefficients * shrink, total - (mean * coefficients).sum(0) * shrink
        gap = centered * shrink + mean * total - target
        trace.matching_loss[step] = functions.loss(gap, total - mass)
        trace.mass[step], trace.pressed[step] = total, shrink < 1
        trace.second_moment[step] = (variance * shrink.square() + total.square()).sqrt()
        trace.rewards[step] = (chain.rewards * coefficients).sum(0) + chain.mean_reward * constant
        records.append(
            (coefficients, constant, gap, total - mass, unmatched_share(method, level, gap, target) * mass.abs())
        )
        target, mass = chain.forward(coefficients, constant)
    if level.sample_weights is not None:
        # The levels know the norm of the ratios alone, so these are taken to be unrelated to the sample weights.
        trace.second_moment.mul_(level.norm(level.sample_weights))
    *columns, unmatched = (torch.cat(parts, -1) for parts in zip(*records, strict=True))
    critique = criticize_pooled(
        chain, method, critic, trace, unmatched[:, None], *(each * trace.discounts[:, 0] for each in columns)
    )
    return trace, critique
