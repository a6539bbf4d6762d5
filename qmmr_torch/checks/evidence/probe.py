"""A small network that a check fits on half of the episodes, to judge its predictions on the other half."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from qmmr_torch.checks.evidence.rows import Rows
from qmmr_torch.discriminators.ascent import ascend

_UNITS, _UPDATES, _RATE = 32, 120, 0.08
_BATCH, _BATCH_ENTRIES = 384, 2**17
# Penalties on each input's hidden and direct weights, over √rows. They find the few that a rule reads among many.
_SPARSITY, _DIRECT_SPARSITY = 0.3, 0.1
_RIDGE = 1e-4

Predictor = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _Network:
    """Two hidden layers. The last layer sees the inputs too, so that a linear rule is learned at once."""

    first: Tensor
    first_bias: Tensor
    second: Tensor
    second_bias: Tensor
    last: Tensor
    last_bias: Tensor

    def features(self, inputs: Tensor) -> Tensor:
        # Absolute values feel a band or a product from the first update on, which one-sided units do not.
        hidden = torch.addmm(self.first_bias, inputs, self.first).abs()
        return torch.cat([inputs, functional.silu(torch.addmm(self.second_bias, hidden, self.second))], 1)

    def __call__(self, inputs: Tensor) -> Tensor:
        return torch.addmm(self.last_bias, self.features(inputs), self.last)


def classify(sample: Rows, inputs: Tensor, labels: Tensor, classes: int) -> Predictor:
    """Log-probabilities of the `labels` [B], fitted on the rows that are not held out."""
    network = _train(sample, inputs, labels, classes, partial(functional.cross_entropy, reduction="sum"))
    return lambda inputs: network(inputs).log_softmax(1)


def regress(sample: Rows, inputs: Tensor, outputs: Tensor) -> Predictor:
    """The mean of `outputs` [B, C], which should vary by about 1, fitted on the rows that are not held out."""
    network = _train(sample, inputs, outputs, outputs.shape[1], lambda fit, true: (fit - true).square().sum())
    last = regress_linearly(sample, network.features(inputs), outputs)
    return lambda inputs: last(network.features(inputs))


def regress_linearly(sample: Rows, inputs: Tensor, outputs: Tensor) -> Predictor:
    """The same by least squares."""
    run, training = sample.run, ~sample.held_out
    design = functional.pad(inputs[training], (0, 1), value=1.0)
    gram, moments = (run.total((design.T @ each).to(run.wide)) for each in (design, outputs[training]))
    gram.diagonal().mul_(1 + _RIDGE).add_(1.0)
    coefficients = torch.linalg.solve(gram, moments).float()
    return lambda inputs: torch.addmm(coefficients[-1], inputs, coefficients[:-1])


def _train(
    sample: Rows, inputs: Tensor, outputs: Tensor, width: int, loss: Callable[[Tensor, Tensor], Tensor]
) -> _Network:
    run, training, columns = sample.run, ~sample.held_out, inputs.shape[1]
    count = max(run.group.count(int(training.sum())), 1)
    parts = math.ceil(count / min(_BATCH, max(64, _BATCH_ENTRIES // (columns + width))))
    numbers = (sample.keys * parts).long()
    batches = [(inputs[rows], outputs[rows]) for rows in (training & (numbers == part) for part in range(parts))]

    shapes = [(columns, _UNITS), (_UNITS,), (_UNITS, _UNITS), (_UNITS,), (columns + _UNITS, width), (width,)]
    scales = [0.5 * columns**-0.5, 1.0, _UNITS**-0.5, 0.0, 0.05, 0.0]
    sizes, generator = [math.prod(shape) for shape in shapes], run.generator("probe")
    draws = (torch.randn(size, generator=generator, dtype=torch.float32, device="cpu") for size in sizes)
    start = torch.cat([draw * scale for draw, scale in zip(draws, scales, strict=True)]).to(run.device)

    def network(parameters: Tensor) -> _Network:
        return _Network(*(part.view(shape) for part, shape in zip(parameters.split(sizes), shapes, strict=True)))

    def objective(parameters: Tensor, update: int) -> Tensor:
        """This process's part: `share` sums the gradients."""
        fitted, (seen, wanted) = network(run.group.share(parameters)), batches[update % parts]
        direct = fitted.last[:columns].norm(dim=1).sum()
        penalty = _SPARSITY * fitted.first.norm(dim=1).sum() + _DIRECT_SPARSITY * direct
        return -loss(fitted(seen), wanted) * (parts / count) - penalty * (count**-0.5 / run.group.size)

    return network(ascend(objective, start, [_RATE * min(1, 2 - 2 * update / _UPDATES) for update in range(_UPDATES)]))
