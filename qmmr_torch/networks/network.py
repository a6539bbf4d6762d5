"""A multilayer perceptron, as one batch of copies."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import one_hot, silu

_BLOCK_ROWS = 2048  # a block's activations stay in the processor's cache


class Network:
    """SiLU layers in float32. Each matrix is [copies, inputs + 1, outputs], with the bias as its last row.

    `parameters` are views of each matrix's weights and bias, for autograd.
    """

    def __init__(self, sizes: Sequence[int], copies: int, generator: torch.Generator, device: torch.device) -> None:
        self.copies, self.matrices = copies, [
            random_matrix(inputs, outputs, copies, generator, last=depth == len(sizes)).to(device)
            for depth, (inputs, outputs) in enumerate(pairwise(sizes), 2)
        ]  # fmt: skip
        self.parameters = [split(matrix) for matrix in self.matrices]

    def __call__(self, inputs: Tensor, parts: Tensor | None = None) -> Tensor:
        """[B, inputs] -> [B, outputs]. With the rows' `parts` on the CPU, each goes to the copy that left it out."""
        if len(inputs) > _BLOCK_ROWS * self.copies:
            blocks = torch.arange(len(inputs), device="cpu").split(_BLOCK_ROWS * self.copies)
            rows = (slice(int(block[0]), int(block[-1]) + 1) for block in blocks)
            return torch.cat([self(inputs[each], None if parts is None else parts[each]) for each in rows])
        if self.copies == 1 or parts is None or not len(parts):
            return self.batched(inputs[None], copies=slice(1))[0]
        copies = parts % self.copies
        places = one_hot(copies, self.copies).cumsum(0).gather(1, copies[:, None])[:, 0] - 1
        height = int(places.max()) + 1
        places = (places + copies * height).to(inputs.device)
        padded = inputs.new_zeros(self.copies * height, inputs.shape[1]).index_copy_(0, places, inputs)
        return self.batched(padded.view(self.copies, height, -1)).flatten(0, 1).index_select(0, places)

    def batched(self, inputs: Tensor, copies: slice | None = None, layers: slice = slice(None)) -> Tensor:
        """[copies, B, inputs] -> [copies, B, outputs]."""
        for depth, (weights, bias) in enumerate(self.parameters[layers]):
            if copies is not None and self.copies > 1:
                weights, bias = weights[copies], bias[copies]
            inputs = torch.baddbmm(bias, silu(inputs) if depth else inputs, weights)
        return inputs

    def tied(self, inputs: Tensor) -> Tensor:
        """As `batched`, with the copies' mean in place of each."""
        for depth, (weights, bias) in enumerate(self.parameters):
            inputs = (silu(inputs) if depth else inputs) @ weights.mean(0) * len(weights) ** 0.5 + bias.mean(0)
        return inputs

    def hidden(self, inputs: Tensor) -> Tensor:
        """[B, width], the features that the first copy learned."""
        blocks = inputs.split(_BLOCK_ROWS)
        return torch.cat([silu(self.batched(block[None], slice(1), slice(-1))[0]) for block in blocks])


def random_matrix(inputs: int, outputs: int, copies: int, generator: torch.Generator, last: bool = False) -> Tensor:
    """A last layer starts small, so that the network starts near 0."""
    matrix = torch.randn(copies, inputs + 1, outputs, generator=generator, dtype=torch.float32, device="cpu")
    gain, bias = (0.1, 0.0) if last else (1.3, 0.3)
    return torch.cat([matrix[:, :-1] * gain / max(inputs, 1) ** 0.5, matrix[:, -1:] * bias], 1)


def split(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The weights and the bias as leaves of autograd that share the matrix's memory."""
    return matrix[:, :-1].detach().requires_grad_(), matrix[:, -1:].detach().requires_grad_()
