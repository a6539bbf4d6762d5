"""An episode with weight w counts as w copies of it, also where the weights depend on outcomes."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from tests.evaluation.worlds import SMALL, flat, leaning, walk, walk_value

LINEAR = qmmr.Linear(lambda s, a: torch.stack([s, a, s * a, a * 0 + 1], 1))


def rounded_walk():
    """Few states, episodes that end or are truncated early, and more copies of the lucky ones."""
    states, actions, rewards = walk(120, 3)
    lengths = 3 - (np.arange(120) % 5 == 0)
    logs = flat(states[:, :-1, 0].clip(-1, 1).round(), actions, rewards, lengths, ended=np.arange(120) % 10 == 0)
    return logs, 1 + 3 * (logs.returns() > 0)


@pytest.mark.parametrize(
    ("discriminator", "solver"),
    [
        (LINEAR, qmmr.Exact()),
        (LINEAR, qmmr.Exact(budget=1.1)),
        (qmmr.Tabular(), qmmr.Exact()),
        (qmmr.Tabular(), qmmr.ProjectedGradient(0.01, budget=1.3)),
        (LINEAR, qmmr.NoRegretWeights(steps=8)),
        (LINEAR, qmmr.NoRegretFunctions(steps=8)),
    ],
)
def test_whole_weights_are_copies(discriminator, solver):
    logs, copies = rounded_walk()
    settings = {"discriminator": discriminator, "solver": solver, "horizon": 2}
    weighted = qmmr.evaluate(replace(logs, weights=copies * 7.0), leaning(0.9), **settings)
    repeated = qmmr.evaluate(logs.select(np.repeat(np.arange(120), copies)), leaning(0.9), **settings)
    assert weighted.estimate == pytest.approx(repeated.estimate, abs=1e-8)
    assert weighted.reweight(logs.rewards) == pytest.approx(weighted.estimate)


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("discriminator", [LINEAR, qmmr.Tabular()])
def test_they_are_copies_for_truncated_episodes_and_pooled_steps_too(discriminator, stationary):
    logs, copies = rounded_walk()
    logs = replace(logs, terminated=logs.lengths == 3)
    settings = {"discriminator": discriminator, "solver": qmmr.Exact(), "stationary": stationary}
    weighted = qmmr.evaluate(replace(logs, weights=copies * 1.0), leaning(0.9), **settings)
    repeated = qmmr.evaluate(logs.select(np.repeat(np.arange(120), copies)), leaning(0.9), **settings)
    assert weighted.estimate == pytest.approx(repeated.estimate, abs=1e-4)
    assert weighted.reweight(logs.rewards) == pytest.approx(weighted.estimate)


@pytest.mark.parametrize("stationary", [False, True])
def test_the_automatic_choice_undoes_sampling_by_outcome(stationary):
    states, actions, rewards = walk(3000, 3)
    rewards += np.random.default_rng(1).normal(size=rewards.shape)
    logs = flat(states[:, :-1], actions, rewards, following=states[:, 1:])
    lucky = logs.returns() > 2
    sampled = replace(logs, weights=torch.where(lucky, 1.0, 5.0).double()).select(lucky | (torch.arange(3000) % 5 == 0))
    settings, truth = {"discriminator": SMALL, "stationary": stationary}, walk_value(0.6, 3)
    assert sampled.returns().mean() > 3  # where the logging policy earns 0
    assert qmmr.evaluate(sampled, leaning(0.6), **settings).estimate == pytest.approx(truth, abs=0.35)
