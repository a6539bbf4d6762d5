"""A multilayer perceptron, and its training with early stopping."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import silu

from qmmr_torch.critics.optimizer import Soap

Progress = Callable[[int, int, Tensor, Tensor], None]  # the update, all updates, the training and the held-out loss

_BLOCK_ROWS = 2048  # a block's activations stay in the processor's cache
_WARM_UP, _COOL_DOWN = 30, 0.7  # updates over which the rate rises; the share of them over which it falls
_CHECKS = 12
_MOST_GROWTH = 1.5  # of a gradient's norm over the recent ones'


class Network:
    """SiLU layers in float32. Each matrix is [inputs + 1, outputs], with the bias as its last row.

    The backward pass is written out, because for networks this small autograd's bookkeeping costs as much as the
    products.
    """

    def __init__(self, sizes: Sequence[int], generator: torch.Generator, device: torch.device) -> None:
        self.layers = []
        for depth, (inputs, outputs) in enumerate(pairwise(sizes), 2):
            layer = torch.randn(inputs + 1, outputs, generator=generator, dtype=torch.float32, device="cpu")
            gain, bias = (0.1, 0.0) if depth == len(sizes) else (1.3, 0.3)
            self.layers.append(torch.cat([layer[:-1] * gain / inputs**0.5, layer[-1:] * bias]).to(device))

    def __call__(self, inputs: Tensor) -> Tensor:
        if len(inputs) > _BLOCK_ROWS:
            return torch.cat([self(block) for block in inputs.split(_BLOCK_ROWS)])
        return self.head(self.hidden(inputs))

    def head(self, hidden: Tensor) -> Tensor:
        return _affine(self.layers[-1], hidden)

    def hidden(self, inputs: Tensor) -> Tensor:
        """The last hidden layer's activations."""
        if len(inputs) > _BLOCK_ROWS:
            return torch.cat([self.hidden(block) for block in inputs.split(_BLOCK_ROWS)])
        for layer in self.layers[:-1]:
            inputs = silu(_affine(layer, inputs), inplace=True)
        return inputs

    def gradients(self, inputs: Tensor, slope: Callable[[Tensor], Tensor]) -> list[Tensor]:
        """Each layer's gradient of a loss whose gradient in the outputs is `slope(outputs)`."""
        activations, sums = [inputs], []
        for layer in self.layers[:-1]:
            sums.append(_affine(layer, activations[-1]))
            activations.append(silu(sums[-1]))
        back, gradients = slope(_affine(self.layers[-1], activations[-1])), []
        for depth in reversed(range(len(self.layers))):
            gradients.append(torch.cat([activations[depth].T @ back, back.sum(0, keepdim=True)]))
            if depth:
                back = torch.ops.aten.silu_backward(back @ self.layers[depth][:-1].T, sums[depth - 1])
        return gradients[::-1]


@dataclass(frozen=True)
class Objective:
    """`inputs` [N, I] and `targets` [N, T]; `slope` and `loss` take a batch's outputs and targets."""

    inputs: Tensor
    targets: Tensor
    slope: Callable[[Tensor, Tensor], Tensor]
    loss: Callable[[Tensor, Tensor], Tensor]


def train(
    network: Network,
    objective: Objective,
    batches: Tensor,
    held_out: Tensor,
    rate: float,
    decay: float,
    progress: Progress,
    at_check: Callable[[int], None],
    stop_early: bool,
) -> None:
    """One update for each row of `batches`. After each twelfth of them, `at_check` gets its number.

    With `stop_early`, the network ends as it was at the check where its loss on the `held_out` rows was least.
    """
    inputs, targets, updates = objective.inputs, objective.targets, len(batches)
    optimizers, seen = [Soap(layer) for layer in network.layers], batches.flatten()[: len(held_out)]
    best, least = [layer.clone() for layer in network.layers], inputs.new_full((), torch.inf)
    usual = inputs.new_zeros(())
    checks = {round(updates * check / _CHECKS): check for check in range(1, _CHECKS + 1)}
    for update, rows in enumerate(batches, 1):
        wanted = targets.index_select(0, rows)
        gradients = network.gradients(inputs.index_select(0, rows), lambda outputs: objective.slope(outputs, wanted))  # noqa: B023
        now = rate * min(1, update / _WARM_UP, (updates + 1 - update) / (_COOL_DOWN * updates))
        # One batch of surprising steps must not undo what the others taught.
        size = torch.stack([gradient.norm() for gradient in gradients]).norm() + 1e-30
        allowed = size.minimum(_MOST_GROWTH * usual) if update > 1 else size
        usual = usual.lerp(allowed, max(0.1, 1 / update))
        for optimizer, gradient in zip(optimizers, gradients, strict=True):
            optimizer.step(gradient.mul_(allowed / size), now, decay)
        if update in checks:
            at_check(checks[update])
            loss, held_out_loss = (objective.loss(network(inputs[rows]), targets[rows]) for rows in (seen, held_out))
            progress(update, updates, loss, held_out_loss)
            better = (held_out_loss < least) | (not stop_early)
            best = [layer.where(better, kept) for layer, kept in zip(network.layers, best, strict=True)]
            least = held_out_loss.where(better, least)
    network.layers = best


def _affine(layer: Tensor, inputs: Tensor) -> Tensor:
    return torch.addmm(layer[-1], inputs, layer[:-1])
