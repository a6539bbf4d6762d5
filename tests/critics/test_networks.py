"""The networks' own machinery, against autograd and against functions that are known."""

import pytest
import torch
from qmmr_torch.critics.drift import pairs_drift, residual_drift
from qmmr_torch.critics.network import Network, Objective, train
from qmmr_torch.critics.response import Response


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def test_the_written_gradient_is_autograds():
    network, inputs = (
        Network([3, 8, 8, 2], generator(), torch.device("cpu")),
        torch.randn(20, 3, generator=generator(1)),
    )
    layers, values = [layer.clone().requires_grad_() for layer in network.layers], inputs
    for depth, layer in enumerate(layers):
        values = values @ layer[:-1] + layer[-1]
        values = values * values.sigmoid() if depth < 2 else values
    expected = torch.autograd.grad(values.sin().sum(), layers)
    torch.testing.assert_close(network.gradients(inputs, torch.cos), list(expected))


def fitted(inputs, targets, seen, updates):
    network, losses = Network([2, 32, 32, 1], generator(), torch.device("cpu")), []
    objective = Objective(inputs, targets, torch.sub, lambda outputs, wanted: (outputs - wanted).square().mean())
    batches, held_out = torch.randint(seen, (updates, 64), generator=generator(2)), torch.arange(seen, len(inputs))
    train(network, objective, batches, held_out, 0.02, 0.0, lambda *report: losses.append(report[3]), id, True)
    return objective.loss(network(inputs[held_out]), targets[held_out]), torch.stack(losses)


def test_training_fits_a_smooth_function():
    inputs = torch.randn(2000, 2, generator=generator(1))
    assert fitted(inputs, inputs[:, :1].sin() * inputs[:, 1:], 1500, 200)[0] < 0.005


def test_training_on_noise_goes_back_to_its_best_state():
    final, losses = fitted(*torch.randn(500, 3, generator=generator(1)).split([2, 1], 1), 40, 200)
    assert final == losses.min() < 0.8 * losses[-1]


def test_the_response_is_the_density_ratio_where_that_is_linear():
    features = torch.rand(50_000, 2, generator=generator()) * 2 - 1
    shares = torch.full((len(features),), 1 / len(features), dtype=torch.float64)
    response = Response(features, shares, torch.tensor([0.2, 0.0]))  # the mean under the density 1 + 0.6 x
    torch.testing.assert_close(response(features).float(), 1 + 0.6 * features[:, 0], atol=0.04, rtol=0)
    assert response.unfamiliar(torch.tensor([[0.5, 0.5], [2.0, 0.0]])).tolist() == [False, True]


@pytest.mark.parametrize("seed", range(3))
def test_only_an_effect_of_the_step_counts_as_drift(seed):
    noise, actions = torch.randn(2, 6000, 1, generator=generator(seed))
    steps, rare = torch.arange(6000) % 10, (noise > 2.8).float()
    assert residual_drift(torch.cat([noise, rare - rare.mean()], 1), actions, steps).sum() < 0.01
    drift = residual_drift(noise + 2 * actions * (steps == 7)[:, None], actions, steps)
    assert drift.argmax() == 7
    assert drift.sum() > 0.02
    pairs = (actions[:, 0] > 0).long()
    assert not pairs_drift((noise[:, 0] * (1 + 5 * pairs) + pairs).double(), pairs, steps)
    assert pairs_drift((noise[:, 0] + 2 * pairs * (steps == 7)).double(), pairs, steps)
