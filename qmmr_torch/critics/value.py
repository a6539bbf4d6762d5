"""The target's value in the learned model: a network V(s, h). Q(s, a, h) is the model's mean of r + γV(s′, h + 1)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.critics.columns import step_inputs
from qmmr_torch.critics.dynamics import Dynamics, Forecast
from qmmr_torch.critics.network import Network, Objective, Progress, train
from qmmr_torch.critics.rollouts import Rollouts
from qmmr_torch.tuned import learned as tuned


class ValueNetwork:
    """Trained on construction: first on the rollouts' returns, and then on their λ-returns, which vary less."""

    def __init__(
        self,
        model: Dynamics,
        rollouts: Rollouts,
        discount: float,
        updates: int,
        generator: torch.Generator,
        progress: Progress,
    ) -> None:
        self.model, self.discount, self.depth = model, discount, len(rollouts.sizes)
        steps, device = rollouts.steps, rollouts.steps.device
        left = torch.arange(self.depth, 0, -1, dtype=torch.float32, device=device)[:, None]
        nearness = (-left / left.new_tensor([2.0, 8.0])).exp()  # values change fastest just before the horizon
        self._clock = pad(torch.cat([step_inputs(self.depth, tuned.VALUE_CLOCK, device), nearness], 1), (0, 0, 0, 1))
        returns = _returns(rollouts, discount, None)
        self._means, self._scales = _level_statistics(returns, steps, self.depth)
        inputs = self._inputs(rollouts.vectors, steps)
        self.network = Network([inputs.shape[1], *[tuned.VALUE_WIDTH] * tuned.VALUE_DEPTH, 1], generator, device)

        def standardized(returns: Tensor) -> Tensor:
            return ((returns - self._means[steps]) / self._scales[steps].clamp(min=1e-30)).float()[:, None]

        def renew(check: int) -> None:
            if check in tuned.VALUE_RENEWALS:
                values = torch.addcmul(self._means[steps], self.network(inputs)[:, 0], self._scales[steps])
                targets.copy_(standardized(_returns(rollouts, discount, values)))

        targets, apart = standardized(returns), rollouts.owners % 16 == 15
        batches, held_out = (
            rows[torch.randint(len(rows), shape, generator=generator, device="cpu").to(device)]
            for rows, shape in (
                ((~apart).nonzero()[:, 0], (updates, tuned.VALUE_BATCH)),
                (apart.nonzero()[:, 0], (2048,)),
            )
        )
        objective = Objective(inputs, targets, torch.sub, lambda outputs, wanted: (outputs - wanted).square().mean())
        train(
            self.network,
            objective,
            batches,
            held_out,
            tuned.VALUE_RATE,
            tuned.VALUE_DECAY,
            progress,
            renew,
            stop_early=False,
        )

    def values(self, vectors: Tensor, steps: Tensor) -> Tensor:
        """[B], V; it is 0 from `depth` on."""
        steps = steps.clamp(max=self.depth)
        return torch.addcmul(self._means[steps], self.network(self._inputs(vectors, steps))[:, 0], self._scales[steps])

    def outlook(self, forecast: Forecast, uniform: Tensor, steps: Tensor | int) -> tuple[Tensor, Tensor, Tensor]:
        """The next vectors that `uniform` picks, V there at `steps`, and V's mean over them and their mirror images."""
        if isinstance(steps, int):
            steps = torch.full((len(uniform),), steps, dtype=torch.int64, device=uniform.device)
        successors = self.model.successors(forecast, uniform)
        values = self.values(successors, steps)
        if not self.model.random:
            return successors, values, values
        return successors, values, (values + self.values(self.model.successors(forecast, 1 - uniform), steps)) / 2

    def hidden(self, vectors: Tensor, steps: Tensor) -> Tensor:
        """The features that the network learned for these states."""
        return self.network.hidden(self._inputs(vectors, steps.clamp(max=self.depth)))

    def _inputs(self, vectors: Tensor, steps: Tensor) -> Tensor:
        return torch.cat([self.model.states.inputs(vectors), self._clock[steps]], 1)


def _returns(rollouts: Rollouts, discount: float, values: Tensor | None) -> Tensor:
    """[N]: each step's return, or with `values` its λ-return."""
    rewards, following, reach = rollouts.rewards, rollouts.following, discount
    if values is not None:
        rewards = rewards + discount * (1 - tuned.VALUE_LAMBDA) * pad(values, (0, 1))[following]
        reach *= tuned.VALUE_LAMBDA
    returns, end = pad(rewards, (0, 1)), len(rewards)
    for size in reversed(rollouts.sizes):
        returns[end - size : end].add_(returns[following[end - size : end]], alpha=reach)
        end -= size
    return returns[:-1]


def _level_statistics(returns: Tensor, steps: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """[depth + 1] each: the returns' mean and deviation at each level, and 0 after the last."""
    sums = returns.new_zeros(depth, 3).index_put_(
        (steps,), torch.stack([torch.ones_like(returns), returns, returns.square()], 1), accumulate=True
    )
    means, squares = (sums[:, 1:] / sums[:, :1].clamp(min=1)).T
    deviations = (squares - means.square()).clamp(min=0).sqrt()
    return pad(means, (0, 1)), pad(deviations + 0.02 * deviations.max(), (0, 1))
