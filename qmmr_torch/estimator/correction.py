"""Each level's weights against the learned critic.

From the plain weights, one step goes toward the best response on the networks' hidden units. Call the result
v_h. The projection then matches the mass and the critic's Q exactly, to a moment that makes the reweighted reward

    the model's value + Σ_h γ^h · mean(v_h · (r + γV(s′) − Q(s, a))):

the model carries what the logs say across time, and the weights correct it by its errors on real steps.
"""

import torch
from torch import Tensor

from qmmr_torch.critics.learning import Learned
from qmmr_torch.levels.levels import Level, Levels
from qmmr_torch.solvers.protocol import Solution
from qmmr_torch.tuned import learned as tuned


class Correction:
    """Takes one policy's levels in order."""

    def __init__(self, run: Levels, learned: Learned, budget: float) -> None:
        self._run, self._learned, self._budget, self.depth = run, learned, budget, learned.depth
        starts, gaps = run.start_weights()[:, 0], learned.simulation.gaps
        self._mass = run.zeros() + 1
        # Imagined episodes can outlast all logged ones, and what they earn then has no level of its own.
        self._moment = run.total(starts @ learned.starts) / run.count + gaps[len(run) :].sum()

    def __call__(self, level: Level, plain: Tensor) -> tuple[Tensor, Tensor]:
        """[k] weights from the `plain` ones, and whether the budget held them back."""
        learned, step, episodes = self._learned, level.step, level.episodes
        discount = self._run.discount**step
        weights = torch.nn.Parameter(plain.clone())
        weights.grad = plain - learned.pooled[step, episodes] / discount
        everyone = torch.zeros_like(learned.starts).index_copy_(0, episodes.to(level.device), discount * plain)
        weights.data -= learned.step_size(self._run, everyone, step) * weights.grad
        values, residuals = learned.action_values[step, episodes], learned.residuals[step, episodes]
        moment = self._moment + learned.simulation.gaps[step] / discount
        result, pressed = self._project(level, weights.detach(), values, moment)

        goes_on = ~(self._run.episodes.terminated[episodes] & (self._run.lengths[episodes] == step + 1))
        columns = torch.stack([goes_on.to(values), learned.futures[step, episodes], values], 1)
        self._mass, future, matched = level.mean(result[:, None] * columns)
        # The projection picks up noise from the residuals, most where the level has few pairs. The next one returns it.
        owed = moment - matched + level.mean((weights.detach() - result) * residuals)
        self._moment = future + owed / self._run.discount
        return result, pressed

    def _project(self, level: Level, weights: Tensor, values: Tensor, moment: Tensor) -> tuple[Tensor, Tensor]:
        """Onto mean(w) = the mass and mean(w · Q) = `moment`, moving large weights most; then onto the budget."""
        base = level.weighted(torch.ones_like(weights)[:, None])[:, 0]
        sizes = weights.abs() + tuned.TILT_FLOOR * base
        total, center, mass = level.mean(torch.stack([sizes, sizes * values, weights], 1))
        center = center / total
        weights, centered = weights + sizes * (self._mass - mass) / total, values - center
        spread, matched = level.mean(torch.stack([sizes * centered.square(), weights * values], 1))
        # Where Q hardly varies, no weights of a fair size can move its mean.
        reach = tuned.MOST_TILT * (total / spread).sqrt() * (spread > 1e-12 * total * center.square())
        slope = ((moment - matched) / spread).clamp(-reach, reach).nan_to_num(0.0, 0.0, 0.0)
        even = base * self._mass / level.share
        departure = weights + sizes * centered * slope - even
        room = (self._budget**2 - self._mass.square() / level.share).clamp(min=0).sqrt()
        shrink = (room / level.ratio_norm(departure[:, None])[0]).nan_to_num(1.0).clamp(max=1)
        return even + departure * shrink, shrink < 1


def corrected(level: Level, plain: Solution, corrections: list[Correction | None]) -> Solution:
    """The level's solution for all policies. Its second moment gains an iterate; the loss stays the plain class's."""
    weights, pressed = plain.weights.clone(), plain.pressed.clone()
    for policy, correction in enumerate(corrections):
        if correction is not None and level.step < correction.depth:
            weights[:, policy], pressed[policy] = correction(level, plain.weights[:, policy])
    losses = torch.cat([plain.losses, plain.losses[-1:]])
    return Solution(weights, losses, torch.cat([plain.second_moments, level.norm(weights)[None]]), pressed)
