"""`stationary=True`: every level reweights the logged steps of all levels.

Each level's weights are Φθ + c for the same Φ, so after one pass over the steps the levels run on d × d matrices.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qmmr_torch.discriminators.features import Dense, Features
from qmmr_torch.discriminators.protocol import Functions
from qmmr_torch.discriminators.ridge import Ridge
from qmmr_torch.errors import InputError
from qmmr_torch.levels import Level, Levels
from qmmr_torch.solvers.method import RIDGE_STEPS, Method
from qmmr_torch.solvers.trace import Trace
from qmmr_torch.tuning import Sample, tune, with_choice
from qmmr_torch.uncertainty.critic import Critique, gap_doubt, residuals_of, unmatched_share
from qmmr_torch.uncertainty.interval import Noise
from qmmr_torch.uncertainty.support import Support

_PILOT_EPISODES, _PILOT_STEPS = 50, 12_000
_FOCUSED_STEPS, _BACKGROUND = 16_000, 0.3
_GROUPS = 16  # the critic's residuals are computed for this many runs of neighboring levels


@dataclass(frozen=True)
class Pool:
    """All steps as one level. Logged pair `rows[i]` led to state `successors[i]`; episodes began at `starts`."""

    level: Level
    rows: Tensor
    successors: Tensor
    starts: Tensor
    chances: Tensor | None

    @staticmethod
    def of(run: Levels, chances: Tensor | None = None) -> "Pool":
        """With `chances` [steps, episodes], each logged step takes part with that probability."""
        if run.targets[0].step_dependent:
            raise InputError(
                "stationary=True needs a target that does not depend on the step, and this one takes `step`."
            )
        episodes = run.episodes
        counts = (run.lengths + run.cut_with_state).clamp(min=0) * (run.lengths > 0)
        owners = torch.arange(len(episodes), device="cpu").repeat_interleave(counts)
        steps = torch.arange(len(owners), device="cpu") - (counts.cumsum(0) - counts)[owners]
        logged, goes_on = steps < episodes.lengths[owners], steps + 1 < counts[owners]
        ended = logged & ~goes_on & episodes.terminated[owners]
        lost = logged & ~goes_on & ~ended
        # A step with an unknown next state cannot be used. Dropping only those would make endings look too common, so
        # the same share of that step's endings is dropped too.
        longest = int(run.group.gather(counts.max()).max())
        losses, survivals = (run.group.total(steps[each].bincount(minlength=longest)) for each in (lost, goes_on))
        used = goes_on | (ended & (run.keys(owners, steps) >= (losses / (losses + survivals).clamp(min=1))[steps]))
        if chances is not None:
            used &= run.keys(owners, steps, salt=1) < chances[steps.clamp(max=len(chances) - 1), owners]
        size = run.group.count(int(used.sum()))
        if not size:
            raise InputError("stationary=True needs steps whose next state is known, and these logs have none.")
        # The used pairs come first, then the other states that they or a start lead to, with the final ones last.
        goes_on &= used
        reached = (goes_on.roll(1) | (steps == 0)) & ~used
        order = torch.cat([each.nonzero()[:, 0] for each in (used, reached & logged, reached & ~logged)])
        places = torch.zeros_like(steps).index_copy(0, order, torch.arange(len(order), device="cpu"))
        level = run.assemble(0, owners[order], steps[order], int(used.sum()), size, size)
        rows = goes_on.nonzero()[:, 0]
        return Pool(level, places[rows], places[rows + 1], places[steps == 0], chances)


class _Chain:
    """One step of the target policy in the features: forward on moments, and backward on values."""

    def __init__(self, pool: Pool, features: Features) -> None:
        level, run = pool.level, pool.level.run
        self.level, self.features, self.pool = level, features, pool
        self._cross = features.transition(pool.rows, pool.successors, 0)
        self._back = self._cross.t()
        arrivals, goes_on, starts = (
            run.zeros(len(level.owners), 1),
            run.zeros(features.rows, 1),
            run.zeros(len(level.owners), 1),
        )
        arrivals[pool.successors], goes_on[pool.rows], starts[pool.starts] = 1, 1, level.count / run.count
        self._arrivals, self._goes_on, self._survival = (
            features.expected(arrivals),
            features.logged(goes_on),
            level.mean(goes_on),
        )
        self.starts, self.start = starts, features.expected(starts)
        self.rewards, self.mean_reward = features.logged(level.rewards[:, None]), level.mean(level.rewards)

    def forward(self, coefficients: Tensor, constant: Tensor) -> tuple[Tensor, Tensor]:
        """The moments and the mass that the weights Φθ + c send to the next level."""
        moments = self._cross @ coefficients + self._arrivals * constant
        return moments, (self._goes_on * coefficients).sum(0) + self._survival * constant

    def critics(self, system: Ridge, levels: int) -> tuple[Tensor, Tensor]:
        """θ [d, levels + 1] and c [levels + 1] of Q at each level; the last Q is zero."""
        run = self.level.run
        coefficients, constants = run.zeros(levels + 1, self.features.size, 1), run.zeros(levels + 1, 1)
        for step in reversed(range(levels)):
            later, offset = coefficients[step + 1], constants[step + 1]
            moments = self.rewards + run.discount * (self._back @ later + self._goes_on * offset)
            mean = self.mean_reward + run.discount * ((self._arrivals * later).sum(0) + self._survival * offset)
            coefficients[step], constants[step] = system.represent(moments, mean, RIDGE_STEPS)
        return coefficients[..., 0].T, constants[:, 0]

    def targets(self, coefficients: Tensor, constants: Tensor) -> Tensor:
        """[k, C], r + γV(s′) for each of C critics."""
        future = self.level.run.zeros(self.features.rows, len(constants))
        future[self.pool.rows] = (self.features.at_target(coefficients) + constants)[self.pool.successors]
        return self.level.rewards[:, None] + self.level.run.discount * future


def _functions(pool: Pool, method: Method) -> Functions:
    """The levels apply one operator again and again, so float32's rounding in it could grow without limit."""
    functions = method.discriminator.at(pool.level, method.choice and method.choice.scales)
    features = functions.features
    return replace(functions, features=features.widened()) if isinstance(features, Dense) else functions


def reweight_pooled(run: Levels, method: Method) -> tuple[Method, Trace, Critique]:
    """Algorithm 1 for one policy on pooled steps, with the method that was used and the critic's view of it.

    Where the class's misfit outweighs the noise, more steps do not help, but a closer fit does. The first run then
    shows which steps matter, and a second one fits a larger class to those. Dropping steps can make the recursion
    unstable, so the second run stands only if it is about as precise as the first.
    """
    pool = Pool.of(run)
    tuned = _tune(pool, method) if method.solver.automatic else method
    trace, critique = _match(pool, tuned)
    if not (tuned.choice and tuned.choice.focused and pool.level.count > _FOCUSED_STEPS // 4):
        return tuned, trace, critique
    weights, steps = trace.weights[..., 0].clamp(min=0), run.group.count(run.episodes.steps)
    pool = Pool.of(run, (weights / run.group.total(weights.sum()) + _BACKGROUND / steps).cpu() * _FOCUSED_STEPS)
    choice = _tune(pool, method).choice
    assert choice is not None
    closer = with_choice(replace(method, discriminator=method.discriminator.resized(3)), choice)
    second, review = _match(pool, closer)
    first_error, second_error = (
        Noise.of(each.terms[:, 0], run.count, run.group).standard_error for each in (critique, review)
    )
    if not second_error <= 1.25 * first_error:
        return tuned, trace, critique
    # If a closer fit moved the estimate, a still closer one may move it again.
    return closer, second, replace(review, doubt=review.doubt.hypot((second.estimate - trace.estimate) / 4))


def _tune(pool: Pool, method: Method) -> Method:
    """Tune on a bounded number of the steps."""
    run = pool.level.run
    subset = run.subset(max(_PILOT_EPISODES, _PILOT_STEPS * run.count // pool.level.count))
    few = pool if subset is run else Pool.of(subset, pool.chances)

    def pilot(method: Method) -> list[Sample]:
        chain, horizon = _Chain(few, _functions(few, method).features), min(pool.level.run.horizon, 500)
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
    chain, critic = _Chain(pool, features), method.critic(features)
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
        trace.matching_loss[step], trace.mass[step], trace.pressed[step] = (
            functions.loss(gap, total - mass),
            total,
            shrink < 1,
        )
        trace.second_moment[step] = (variance * shrink.square() + total.square()).sqrt()
        trace.rewards[step] = (chain.rewards * coefficients).sum(0) + chain.mean_reward * constant
        records.append(
            (coefficients, constant, gap, total - mass, unmatched_share(method, level, gap, target) * mass.abs())
        )
        target, mass = chain.forward(coefficients, constant)
    *columns, stranded = (torch.cat(parts, -1) for parts in zip(*records, strict=True))
    return trace, _criticize(
        chain, critic, trace, stranded[:, None], *(each * trace.discounts[:, 0] for each in columns)
    )


def _criticize(
    chain: _Chain,
    critic: Ridge,
    trace: Trace,
    stranded: Tensor,
    coefficients: Tensor,
    constants: Tensor,
    gaps: Tensor,
    mass_gaps: Tensor,
) -> Critique:
    """The last four arguments have a discounted column for each level. This also fills in the trace's weights."""
    level, run, pool, features = chain.level, chain.level.run, chain.pool, chain.features
    values, offsets = chain.critics(critic, run.horizon)
    bias = (values[:, :-1] * gaps).sum() + (offsets[:-1] * mass_gaps).sum()

    groups = torch.arange(run.horizon, device="cpu").tensor_split(min(_GROUPS, run.horizon))
    later = [int(group[len(group) // 2]) + 1 for group in groups]
    coefficients, constants, gaps, mass_gaps = (
        torch.stack([each[..., group].sum(-1) for group in groups], -1)
        for each in (coefficients, constants, gaps, mass_gaps)
    )
    weights = features.at_logged(coefficients) + constants
    residuals = residuals_of(critic, chain.targets(values[:, later], offsets[later]), weights)
    doubt = gap_doubt(critic, values[:, [step - 1 for step in later]], residuals, gaps, mass_gaps).sum()

    per_episode = run.count / level.count
    terms = run.zeros(len(run.episodes)).index_add(
        0, level.episodes.to(run.device), (weights * residuals).sum(1) * per_episode
    )
    terms += (features.at_target(values[:, :1]) + offsets[0])[pool.starts, 0]
    trace.weights[level.steps[: features.rows], level.episodes, 0] = weights.sum(1) * per_episode
    for column, group in zip(weights.abs().T, groups, strict=True):
        trace.leverage[group] = (
            run.group.gather(torch.cat([column, run.zeros(1)]).max()).max() / trace.discounts[group].sum()
        )

    support, visits = Support(run), chain.starts.clone()
    visits[pool.successors] += weights.sum(1, keepdim=True)[pool.rows]
    support.add(level, visits)
    return Critique(terms[:, None], bias[None], doubt[None], stranded, support.finish(), None)
