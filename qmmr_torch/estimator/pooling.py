"""`stationary=True`: every level reweights the logged steps of all levels.

Each level's weights are Φθ + c for the same Φ, so after one pass over the steps the levels run on d × d matrices.
"""

import math
from dataclasses import dataclass, replace

import torch

from qmmr_torch.discriminators.features import Dense
from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.estimator.pooled_critic import criticize_pooled
from qmmr_torch.estimator.pooled_steps import Chain, Pool
from qmmr_torch.estimator.tuning import Sample, tune
from qmmr_torch.levels.levels import Levels
from qmmr_torch.solvers.method import Method
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.uncertainty.critic import Critique, unmatched_share
from qmmr_torch.uncertainty.interval import Noise

_PILOT_EPISODES, _PILOT_STEPS = 50, 12_000
_FOCUSED_STEPS, _BACKGROUND = 16_000, 0.3
_ABOUT_AS_PRECISE, _SHARPER = 1.25, 100


def _functions(pool: Pool, method: Method) -> Functions:
    """The levels apply one operator again and again, so float32's rounding in it could grow without limit."""
    functions = method.discriminator.at(pool.level, method.scales)
    features = functions.features
    return replace(functions, features=features.widened()) if isinstance(features, Dense) else functions


@dataclass(frozen=True)
class _Attempt:
    method: Method
    trace: Trace
    critique: Critique
    error: float  # the standard error

    def doubted(self, shown: float) -> tuple[Method, Trace, Critique]:
        """Misfit looks like noise but does not average out, so it counts again, beside what other attempts showed."""
        doubt = (self.critique.doubt.square() + self.error**2 + shown**2).sqrt()
        return self.method, self.trace, replace(self.critique, doubt=doubt)

    def distance(self, other: "_Attempt") -> float:
        return abs(float(self.trace.estimate - other.trace.estimate))


def reweight_pooled(run: Levels, method: Method) -> tuple[Method, Trace, Critique]:
    """Algorithm 1 for one policy on pooled steps, with the method that was used and the critic's view of it.

    Where the class's misfit outweighs the noise, more steps do not help, but a closer fit does: a larger class on the
    steps that mattered, or else a smaller penalty. Either can make the recursion unstable, so it stands only if it is
    about as precise as the first attempt, or the larger class shows that one to be off by more than its own noise.
    """
    pool = Pool.of(run)
    first = _match(pool, _tune(pool, method) if method.solver.automatic else method)
    choice = first.method.choice
    if not (choice and choice.focused):
        return first.method, first.trace, first.critique
    if pool.level.count <= _FOCUSED_STEPS // 4:
        return first.doubted(0.0)
    larger = _match_where_it_mattered(run, method, first.trace)
    if larger.error <= max(_ABOUT_AS_PRECISE * first.error, larger.distance(first) / 2):
        # If a closer fit moved the estimate, a still closer one may move it again.
        return larger.doubted(larger.distance(first) / 3)
    sharper = _match(pool, method.with_choice(replace(choice, penalty=choice.penalty / _SHARPER)))
    best = sharper if sharper.error <= _ABOUT_AS_PRECISE * first.error else first
    distance = larger.distance(best)
    return best.doubted(math.sqrt(max(0.0, (distance - larger.error) * (distance + larger.error))) / 2)


def _match_where_it_mattered(run: Levels, method: Method, trace: Trace) -> _Attempt:
    """With a larger class, on a sample of the steps that favors those that `trace` weighted."""
    weights, steps = trace.weights[..., 0].clamp(min=0), run.group.count(run.episodes.steps)
    weights = weights / run.start_weights().T  # a step's chance must not depend on its outcome, as sample weights can
    pool = Pool.of(
        run, (weights / run.group.total(weights.sum()) + _BACKGROUND / steps).cpu() * min(_FOCUSED_STEPS, steps / 3)
    )
    choice = _tune(pool, method).choice
    assert choice is not None
    return _match(pool, replace(method, discriminator=method.discriminator.resized(3)).with_choice(choice))


def _tune(pool: Pool, method: Method) -> Method:
    """Tune on a bounded number of the steps."""
    run = pool.level.run
    subset = run.subset(max(_PILOT_EPISODES, _PILOT_STEPS * run.count // pool.level.count))
    few = pool if subset is run else Pool.of(subset, pool.chances)

    def pilot(method: Method) -> list[Sample]:
        chain, horizon = Chain(few, _functions(few, method).features), min(pool.level.run.horizon, 500)
        coefficients, constants = chain.critics(method.critic(chain.features), horizon)
        later = sorted({1 + horizon * part // 4 for part in range(4)})
        targets = chain.targets(coefficients[:, later], constants[later])
        return [Sample(few.level, column[:, None]) for column in targets.T]

    return tune(pool.level.count, few.level, method, pilot)


def _match(pool: Pool, method: Method) -> _Attempt:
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
    *columns, stranded = (torch.cat(parts, -1) for parts in zip(*records, strict=True))
    critique = criticize_pooled(
        chain, critic, trace, stranded[:, None], *(each * trace.discounts[:, 0] for each in columns)
    )
    return _Attempt(method, trace, critique, Noise.of(critique.terms[:, 0], run.count, run.group).standard_error)
