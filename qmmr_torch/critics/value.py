"""The target's Q-function in a learned model, as a network. It sees imagined steps only."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.critics.pair_network import PairNetwork
from qmmr_torch.encoding.encoder import clock
from qmmr_torch.models.rollouts import Rollouts
from qmmr_torch.models.transitions import Sample
from qmmr_torch.networks.training import Objective, Plan, Trainer, signature_of
from qmmr_torch.tuned import learned as tuned


class ValueNetwork:
    """Q(s, a, h), as a level's mean return plus its deviation times the network's output. It is 0 from `depth` on."""

    def __init__(self, sample: Sample, depth: int, plan: Plan) -> None:
        run, self._encoder, self._depth, self._plan = sample.run, sample.states, depth, plan
        left = torch.arange(depth, 0, -1, dtype=torch.float32, device=run.device)[:, None]
        nearness = (-left / left.new_tensor([2.0, 8.0])).exp()  # values change fastest just before the horizon
        self._clock = pad(torch.cat([clock(depth, tuned.VALUE_CLOCK, run.device), nearness], 1), (0, 0, 0, 1))
        width, generator = sample.states.width + self._clock.shape[1], run.generator("value network")
        self._pairs, self._discount = PairNetwork(width, sample.actions, plan, generator, run.device), run.discount

    def fit(self, trainer: Trainer, rollouts: Rollouts, rewards: Tensor, whole: Tensor, used: Tensor) -> None:
        """First on the returns of the `whole` rollouts, and then on λ-returns, which vary less and suit short ones too.

        `whole` and `used` are [N] on the CPU, and `rewards` is [N].
        """
        pairs, device = rollouts.pairs, rewards.device
        levels, following = pairs.steps, rollouts.following.to(device)
        cut = (following == len(pairs)) & ~rollouts.ended & (levels + 1 < self._depth)
        inputs, picks = self._pairs.table(self._inputs(pairs.states, levels), pairs.actions)

        def returns(own: Tensor, reach: float) -> Tensor:
            sums, end = pad(own, (0, 1)), len(own)
            for size in reversed(rollouts.sizes):
                sums[end - size : end].add_(sums[following[end - size : end]], alpha=reach)
                end -= size
            return sums[:-1]

        first = returns(rewards, self._discount)
        self._means, self._scales = _level_statistics(first, levels, whole.to(device), self._depth, rewards.std())
        means, scales = self._means[levels], self._scales[levels].clamp(min=1e-30)
        targets, weights = inputs.new_zeros(len(inputs)), torch.zeros_like(whole, dtype=torch.float32)

        def renew(check: int) -> None:
            wanted, taken = first, whole
            if check:
                values = means.addcmul((self._pairs.network(inputs) * picks).sum(1), scales)
                own = rewards + self._discount * (1 - tuned.VALUE_LAMBDA) * pad(values, (0, 1))[following]
                wanted, taken = returns(values.where(cut, own), self._discount * tuned.VALUE_LAMBDA), ~cut.cpu()
            targets.copy_(((wanted - means) / scales).clamp(-50, 50))
            weights.copy_(taken & used)

        def losses(rows: Tensor) -> Tensor:
            return (self._pairs.on_rows(inputs, picks, rows) - targets[rows]).square().mean(1, keepdim=True)

        sparsity = tuned.VALUE_SPARSITY / len(inputs) ** 0.5 * inputs[:: max(1, len(inputs) // 2**12)].std(0)
        signature = signature_of(rewards, inputs, pairs.actions)
        objective = Objective(lambda rows: losses(rows).sum(), losses, weights, pairs.parts, signature, sparsity, renew)
        trainer.train("value network", [self._pairs.network], objective, self._plan)

    def __call__(self, states: Tensor, levels: Tensor, actions: Tensor) -> Tensor:
        """[B, J], for actions [B, J, ...]."""
        levels = levels.clamp(max=self._depth)
        outputs = self._pairs(self._inputs(states, levels), actions)
        return self._means[levels, None].addcmul(outputs, self._scales[levels, None])

    def _inputs(self, states: Tensor, levels: Tensor) -> Tensor:
        return torch.cat([self._encoder(states), self._clock[levels]], 1)


def _level_statistics(
    returns: Tensor, levels: Tensor, used: Tensor, depth: int, least: Tensor
) -> tuple[Tensor, Tensor]:
    """[depth + 1] each: the returns' mean and deviation at each level, and 0 after the last."""
    powers = torch.stack([torch.ones_like(returns), returns, returns.square()], 1) * used[:, None]
    sums = returns.new_zeros(depth, 3).index_put_((levels,), powers, accumulate=True)
    means, squares = (sums[:, 1:] / sums[:, :1].clamp(min=1)).T
    deviations = (squares - means.square()).clamp(min=0).sqrt()
    return pad(means, (0, 1)), pad(deviations + 0.02 * deviations.max() + 0.1 * least, (0, 1))
