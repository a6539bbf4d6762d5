"""The kernel class, against the maximum mean discrepancy computed from all pairs of points."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from torch.distributions import Categorical, Normal

import qmmr_torch as qmmr
from tests.solvers.cases import Case, Given, seeds

N = 40


class Bandit:
    """Two real variables on different scales, and three actions. The points are the logged pairs, then all pairs."""

    def __init__(self, seed, bandwidth=1.0):
        rng = np.random.default_rng(seed)
        raw, actions = rng.normal([5, 0], [100, 0.01], (N, 2)), rng.integers(3, size=N)
        self.weights, self.probabilities = rng.normal(1, 1, N), rng.dirichlet(np.ones(3), N)
        self.episodes = qmmr.Episodes.from_transitions(raw, actions, rng.random(N), [True] * N, [False] * N)
        states, codes = (raw - raw.mean(0)) / raw.std(0), np.eye(3)
        points = np.vstack([np.c_[states, codes[actions]], np.c_[states.repeat(3, 0), np.tile(codes, (N, 1))]])
        self.kernel, self.bandwidth = np.exp(-cdist(points, points, "sqeuclidean") / (2 * bandwidth**2 * 3)), bandwidth

    def evaluate(self, solver=None, seed=0, **settings):
        functions, solver = qmmr.Kernel(self.bandwidth, **settings), solver or Given(self.weights[None])
        return qmmr.evaluate(self.episodes, self.probabilities, discriminator=functions, solver=solver, seed=seed)

    def discrepancy(self, weights):
        masses = np.r_[weights, -self.probabilities.ravel()] / N
        return np.sqrt(masses @ self.kernel @ masses)


@seeds
@pytest.mark.parametrize("bandwidth", [0.2, 1.0, 3.0])
def test_the_loss_is_the_radius_times_the_maximum_mean_discrepancy(seed, bandwidth):
    case = Bandit(seed, bandwidth)
    assert_allclose(case.evaluate(radius=2.5).matching_loss, 2.5 * case.discrepancy(case.weights), rtol=1e-5)


@seeds
def test_the_ridge_form_is_kernel_mean_matching(seed):
    case = Bandit(seed)
    embedding = case.kernel[:N, N:] @ case.probabilities.ravel() / N
    expected = np.linalg.solve(case.kernel[:N, :N] / N + 0.01 * np.eye(N), embedding)
    assert_allclose(case.evaluate(qmmr.Exact(penalty=0.01)).weights[0], expected, atol=1e-5)


def test_the_best_response_is_the_witness_function():
    # From w = 0, the first step of gradient descent goes along the best response as far as the budget.
    case = Bandit(0)
    witness = case.kernel[:N, N:] @ case.probabilities.ravel()
    weights = case.evaluate(qmmr.NoRegretWeights(budget=2.0, steps=2)).weights[0]
    assert_allclose(weights, witness / np.sqrt(np.mean(witness**2)), rtol=1e-5)


@seeds
def test_the_low_rank_loss_rises_to_the_discrepancy_from_below(seed):
    case = Bandit(seed)
    losses = [float(case.evaluate(rank=rank, radius=1.0).matching_loss) for rank in (2, 8, 32, 80)]
    shares = np.array(losses) / case.discrepancy(case.weights)
    assert (np.diff(shares) > 0).all()
    assert 0.98 < shares[-1] <= 1 + 1e-5


def test_the_seed_decides_the_centers():
    case = Bandit(0)
    first, again, other = (float(case.evaluate(seed=seed, rank=8).matching_loss) for seed in (0, 0, 1))
    assert first == again != other


def test_no_center_is_spent_on_a_pair_that_nobody_takes():
    case = Bandit(0)
    case.probabilities = np.eye(3)[case.probabilities.argmax(1)]
    assert_allclose(case.evaluate(rank=2 * N, radius=1.0).matching_loss, case.discrepancy(case.weights), rtol=1e-5)


def test_the_loss_with_continuous_actions_is_the_discrepancy():
    states, actions, weights = np.random.default_rng(0).normal(size=(3, N, 1))
    episodes = qmmr.Episodes.from_transitions(states, actions, weights, [True] * N, [False] * N)
    policy = qmmr.policies.Function(torch.sin, returns="actions")
    result = qmmr.evaluate(episodes, policy, discriminator=qmmr.Kernel(radius=1.0), solver=Given(weights.T))
    points = np.block([[states, actions], [states, np.sin(states)]])
    masses, points = np.r_[weights[:, 0], -np.ones(N)] / N, points / points.std(0)
    kernel = np.exp(-cdist(points, points, "sqeuclidean") / (2 * 2))
    assert_allclose(result.matching_loss, np.sqrt(masses @ kernel @ masses), rtol=1e-5)


def test_on_a_few_states_the_kernel_spans_every_table():
    case = Case(0, n=400, ending=0.1, cutting=0.1)
    assert_allclose(case.evaluate(qmmr.Kernel()).estimate, case.fqe(case.indicators()), rtol=1e-7)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_low_rank_finds_a_smooth_reward_s_value_from_many_episodes(continuous):
    rng, n = np.random.default_rng(0), 6000
    states = rng.normal(size=(n, 1))
    actions = rng.normal(size=(n, 1)) if continuous else rng.integers(2, size=n)
    rewards = np.cos(states[:, 0] - actions.ravel())
    episodes = qmmr.Episodes.from_transitions(states, actions, rewards, [True] * n, [False] * n)

    def policy(states):
        return Normal(states / 2, 0.5) if continuous else Categorical(torch.cat([states < 0.5, states >= 0.5], 1) * 1.0)

    value = np.cos(states / 2).mean() * np.exp(-(0.5**2) / 2) if continuous else np.cos(states - (states >= 0.5)).mean()
    result = qmmr.evaluate(episodes, policy, discriminator=qmmr.Kernel(rank=48), solver=qmmr.Exact(penalty=1e-6))
    assert abs(result.estimate - value) < 0.005 < 0.2 < abs(rewards.mean() - value)


@pytest.mark.parametrize("settings", [{"bandwidth": 0}, {"rank": 0}, {"rank": 10**6}, {"radius": -1}], ids=str)
def test_settings_out_of_range_are_named(settings):
    with pytest.raises(qmmr.InputError, match=next(iter(settings))):
        qmmr.Kernel(**settings)
