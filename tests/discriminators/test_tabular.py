"""The tabular class is certainty equivalence, and its loss is the largest gap over the corners of a box."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.distributions import Categorical, Normal

import qmmr_torch as qmmr
from tests.solvers.cases import Case, Given, linear, seeds

ranges = pytest.mark.parametrize("rewards", [(0.0, 1.0), (-3.0, -1.0), (-1.0, 2.0), (5.0, 6.0)], ids=str)


def empirical_model(case, discount=1.0):
    """The target's value in the empirical MDP, its occupancies, and the logs' frequencies. An unseen pair ends."""
    states, value = np.bincount(case.states[0], minlength=case.shape[0]) / case.n, 0.0
    occupancies, frequencies = [], []
    for step in range(case.horizon):
        counts, rewards, moves = np.zeros(case.shape), np.zeros(case.shape), np.zeros(case.transitions.shape)
        for episode in np.flatnonzero(case.present[step]):
            pair = case.states[step, episode], case.actions[step, episode]
            counts[pair] += 1
            rewards[pair] += case.rewards[step, episode]
            moves[pair][case.states[step + 1, episode]] += not case.ends[step, episode]
        occupancies.append(states[:, None] * case.target)
        frequencies.append(counts / case.n)
        value += discount**step * (occupancies[-1] * rewards / counts.clip(1)).sum()
        states = np.einsum("sa,sat->t", occupancies[-1] / counts.clip(1), moves)
    return value, np.array(occupancies), np.array(frequencies)


@seeds
@pytest.mark.parametrize(
    ("logs", "discount"), [({}, 1.0), ({"ending": 0.1, "cutting": 0.1, "rewards": (-3.0, -1.0)}, 0.7)], ids=str
)
def test_proposition_3_tabular_equals_certainty_equivalence_with_occupancy_ratios_as_weights(seed, logs, discount):
    case = Case(seed, n=500, **logs)
    value, occupancies, frequencies = empirical_model(case, discount)
    assert frequencies.all()
    result = case.evaluate(qmmr.Tabular(), discount=discount)
    assert_allclose(result.estimate, value, rtol=1e-12)
    assert_allclose(value, qmmr.baselines.tabular_fqe(case.episodes(), case.policy, discount=discount).estimate)
    ratios = (occupancies / frequencies)[np.arange(4)[:, None], *case.pairs]
    assert_allclose(result.weights, ratios * case.present, rtol=1e-12)
    assert_allclose(result.matching_loss, 0, atol=1e-12)


@ranges
def test_unseen_pairs_cost_their_mass_times_the_largest_return(rewards):
    case = Case(0, n=15, rewards=rewards)
    value, occupancies, frequencies = empirical_model(case)
    unseen = (occupancies * (frequencies == 0)).sum((1, 2))
    assert unseen.min() > 0.01
    result = case.evaluate(qmmr.Tabular())
    assert_allclose(result.matching_loss, unseen * 4 * np.abs(rewards).max())
    assert_allclose(result.estimate, value)


@seeds
@ranges
def test_the_loss_of_any_weights_is_the_largest_gap_over_the_corners(seed, rewards):
    case = Case(seed, n=10, horizon=3, states=3, actions=2, ending=0.1, cutting=0.1, rewards=rewards)
    weights, steps = case.random_weights(), 1 + 0.9 + 0.81
    corners = np.array(list(itertools.product([min(rewards[0], 0), max(rewards[1], 0)], repeat=6))) * steps
    result = case.evaluate(qmmr.Tabular(), Given(weights), discount=0.9)
    assert_allclose(result.matching_loss, abs(case.gaps(corners.T.reshape(3, 2, -1), weights)).max(1))


@pytest.mark.parametrize("penalty", [0.0, 0.02])
def test_a_table_gives_the_weights_of_one_hot_features(penalty):
    case, solver = Case(0, n=30, ending=0.1), qmmr.Exact(penalty)
    expected = case.evaluate(linear(case.indicators()), solver).weights
    assert_allclose(case.evaluate(qmmr.Tabular(), solver).weights, expected, atol=1e-10)


def test_states_are_the_same_exactly_when_every_part_is_equal():
    case = Case(0, horizon=2)
    states, last = case.states[:-1].T.ravel(), case.last.T.ravel()
    parts = {"near": 1 + 1e-12 * (states[:, None] % 2 * np.ones(2)), "half": states // 2}
    episodes = qmmr.Episodes.from_transitions(parts, case.actions.T.ravel(), case.rewards.T.ravel(), last, last)

    def policy(observations):
        return Categorical(torch.tensor(case.target)[2 * observations["half"] + (observations["near"][:, 0] > 1)])

    result = qmmr.evaluate(episodes, policy, discriminator=qmmr.Tabular(), solver=qmmr.Exact())
    assert_allclose(result.estimate, empirical_model(case)[0])


def test_continuous_actions_are_refused():
    values = torch.linspace(0, 1, 5)[:, None]
    episodes = qmmr.Episodes.from_transitions(values, values, values, [True] * 5, [False] * 5)
    with pytest.raises(qmmr.InputError, match="Tabular needs discrete actions"):
        qmmr.evaluate(episodes, lambda states: Normal(states, 1.0), discriminator=qmmr.Tabular())
