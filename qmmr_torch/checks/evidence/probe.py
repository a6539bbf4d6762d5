"""A small network that a check fits on half of the episodes, to judge its predictions on the other half."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.checks.evidence.rows import Rows
from qmmr_torch.networks.folds import PARTS
from qmmr_torch.networks.network import Network
from qmmr_torch.networks.training import Objective, Plan, Trainer, signature_of

_CLASSIFIER = Plan(width=32, depth=2, batch=256, updates=80, rate=0.04, checks=2)
_REGRESSION = replace(_CLASSIFIER, updates=180)  # a classifier need only rank, but what a regression leaves is evidence
_SPARSITY = 0.4  # on each input's weights, over √rows. It finds the few inputs that a rule reads among many
_RIDGE = 1e-4

Predictor = Callable[[Tensor], Tensor]


def classify(sample: Rows, inputs: Tensor, labels: Tensor, classes: int) -> Predictor:
    """Log-probabilities of the `labels` [B], fitted on the rows that are not held out."""
    network = _train(
        sample, inputs, labels[:, None], classes, _CLASSIFIER, lambda fit, true: -fit.log_softmax(2).gather(2, true)
    )
    return lambda inputs: network(inputs).log_softmax(1)


def regress(sample: Rows, inputs: Tensor, outputs: Tensor) -> Predictor:
    """The mean of `outputs` [B, C], which should vary by about 1, fitted on the rows that are not held out."""
    rest = outputs - regress_linearly(sample, inputs, outputs)(inputs)
    network = _train(sample, inputs, rest, outputs.shape[1], _REGRESSION, lambda fit, true: (fit - true).square())

    def features(inputs: Tensor) -> Tensor:
        return torch.cat([inputs, network.hidden(inputs)], 1)

    last = regress_linearly(sample, features(inputs), outputs)
    return lambda inputs: last(features(inputs))


def regress_linearly(sample: Rows, inputs: Tensor, outputs: Tensor) -> Predictor:
    """The same by least squares."""
    coefficients = torch.linalg.solve(*normal_equations(sample, pad(inputs, (0, 1), value=1.0), outputs)).float()
    return lambda inputs: torch.addmm(coefficients[-1], inputs, coefficients[:-1])


def normal_equations(sample: Rows, design: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """XᵀX with a small ridge, and XᵀY, over the rows that are not held out."""
    run, training = sample.run, ~sample.held_out
    design = design[training]
    gram, moments = (run.total((design.T @ each).to(run.wide)) for each in (design, outputs[training]))
    gram.diagonal().mul_(1 + _RIDGE).add_(1.0)
    return gram, moments


def _train(
    sample: Rows, inputs: Tensor, outputs: Tensor, width: int, plan: Plan, loss: Callable[[Tensor, Tensor], Tensor]
) -> Network:
    run, training = sample.run, sample.select(~sample.held_out)
    inputs, outputs = (training.gathered(each[~sample.held_out]) for each in (inputs, outputs))
    network = Network(plan.sizes(inputs.shape[1], width), 1, run.generator("probe"), run.device)
    if len(inputs) < PARTS:
        return network

    def losses(rows: Tensor) -> Tensor:
        return loss(network.batched(inputs[rows]), outputs[rows]).sum(2).mean(1, keepdim=True)

    parts = torch.arange(len(inputs), device="cpu") % PARTS
    sparsity = inputs.new_full(inputs.shape[1:], _SPARSITY / len(inputs) ** 0.5)
    objective = Objective(
        lambda rows: losses(rows).sum(), losses, torch.ones_like(parts), parts, signature_of(outputs), sparsity
    )
    Trainer(run).train("probe", [network], objective, plan)
    return network
