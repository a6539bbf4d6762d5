"""`Neural` with the user's own module as its body."""

import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

import qmmr_torch as qmmr

N = 300


def evaluate(observations, body=None):
    rng = np.random.default_rng(0)
    actions, rewards, last = rng.integers(2, size=N), rng.random(N), np.arange(N) % 2 == 1
    episodes = qmmr.Episodes.from_transitions(observations, actions, rewards, last, last)
    network, solver = qmmr.Neural(units=32, trained_units=4, body=body), qmmr.ProjectedGradient(penalty=1e-3)
    return qmmr.evaluate(episodes, rng.dirichlet([1, 1], N), discriminator=network, solver=solver)


def test_a_body_gives_the_weights_of_logs_that_hold_its_outputs_and_is_left_as_it_was():
    observations = torch.tensor(np.random.default_rng(1).normal(size=(N, 6)))
    body = nn.Sequential(nn.Linear(6, 2), nn.BatchNorm1d(2), nn.Dropout(0.5), nn.Tanh()).double()
    before = copy.deepcopy(body)
    weights = evaluate(observations, body).weights
    assert_allclose(weights, evaluate(before.eval()(observations).detach()).weights, atol=1e-4)
    assert not torch.allclose(weights, evaluate(observations).weights, atol=0.1)
    assert body.training and all(each.grad is None for each in body.parameters())
    torch.testing.assert_close(body.state_dict(), before.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("body", "message"),
    [(torch.tanh, "must be a torch.nn.Module"), (nn.Linear(5, 2), "body failed"), (nn.Flatten(0), "must return")],
)
def test_mistakes_are_named(body, message):
    with pytest.raises(qmmr.InputError, match=message):
        evaluate(torch.ones(N, 6), body)
