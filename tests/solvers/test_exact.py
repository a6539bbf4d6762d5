"""`Exact` with a linear class is linear regression and linear FQE, and its budget form is the constrained optimum."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from torch.distributions import Categorical, Normal

import qmmr_torch as qmmr
from tests.solvers.cases import Case, linear, lookup, seeds


@seeds
def test_proposition_2_one_step_is_linear_regression_with_the_mahalanobis_norm(seed):
    case = Case(seed, horizon=1)
    table = case.table(5)
    x, mean = case.logged(table, 0), case.offered(table, 0).mean(0)
    direction = np.linalg.solve(x.T @ x / case.n, mean)
    result = case.evaluate(linear(table))
    assert_allclose(result.estimate, mean @ np.linalg.lstsq(x, case.rewards[0], rcond=None)[0], rtol=1e-10)
    assert_allclose(result.weights[0], x @ direction, atol=1e-10)
    assert_allclose(result.second_moment, np.sqrt(mean @ direction), rtol=1e-10)
    assert_allclose(result.leverage, abs(x @ direction).max(), rtol=1e-10)
    assert_allclose(result.matching_loss, 0, atol=1e-12)
    assert_allclose(result.bound, np.sqrt(2 * np.log(4 / 0.05) / case.n) * (1 + np.sqrt(mean @ direction)))


@seeds
def test_proposition_2_a_singular_covariance_gives_the_pseudo_inverse_and_the_loss_outside_its_range(seed):
    case = Case(seed, n=5, horizon=1)
    table = case.table(8)
    x, mean = case.logged(table, 0), case.offered(table, 0).mean(0)
    covariance = x.T @ x / case.n
    direction = np.linalg.pinv(covariance, 1e-10) @ mean
    result = case.evaluate(linear(table, radius=3.0))
    assert_allclose(result.weights[0], x @ direction, atol=1e-9)
    assert_allclose(result.matching_loss, 3 * np.linalg.norm(mean - covariance @ direction))
    assert result.matching_loss > 0.01


@seeds
@pytest.mark.parametrize("ridge", [0.0, 0.05])
@pytest.mark.parametrize(
    ("logs", "discount"),
    [({}, 1.0), ({"ending": 0.2}, 0.8), ({"ending": 0.1, "cutting": 0.2, "rewards": (-3.0, 2.0)}, 0.9), ({"n": 4}, 1)],
    ids=["whole", "terminated", "cut", "fewer episodes than features"],
)
def test_proposition_3_linear_equals_linear_fqe(seed, ridge, logs, discount):
    case = Case(seed, **logs)
    table = case.table(6)
    result = case.evaluate(linear(table), qmmr.Exact(penalty=ridge), discount=discount)
    assert_allclose(result.estimate, case.fqe(table, ridge, discount), rtol=1e-8)
    baseline = qmmr.baselines.linear_fqe(
        case.episodes(), case.policy, features=lookup(table), ridge=ridge, discount=discount
    )
    assert_allclose(result.estimate, baseline.estimate, rtol=1e-8)
    weights = result.weights.numpy()
    assert not weights[~case.present].any()
    assert_allclose(result.estimate, discount ** np.arange(4) @ (weights * case.rewards).mean(1))
    assert_allclose(result.second_moment, np.sqrt((weights**2).mean(1)))


@seeds
@pytest.mark.parametrize(
    "change",
    [
        lambda table: table * [1e-9, 1e-3, 1, 1e8],
        lambda table: np.dstack([table, table[..., :1], table[..., 1:2] - 2 * table[..., 2:3], 0 * table]),
        lambda table: np.dstack([table, table[..., ::-1]]) * [1e-4, 1, 1e2, 1e4, 3e3, 1, 1e-2, 3e-4],
    ],
    ids=["badly scaled", "singular", "both"],
)
def test_the_weights_depend_on_the_span_alone(seed, change):
    case = Case(seed, ending=0.1)
    table = case.table(4)
    result = case.evaluate(linear(change(table)))
    assert_allclose(result.weights, case.evaluate(linear(table)).weights, atol=1e-6)
    assert_allclose(result.estimate, case.fqe(table), atol=1e-6)


@seeds
def test_proposition_4_no_weights_with_the_same_moments_are_smaller(seed):
    case = Case(seed, ending=0.1)
    table = case.table(5)
    weights = case.evaluate(linear(table)).weights.numpy()
    assert_allclose(case.gaps(table, weights), 0, atol=1e-12)
    for step, level in enumerate(weights):
        x = case.logged(table, step)
        assert_allclose(level, np.linalg.lstsq(x.T, level @ x, rcond=None)[0], atol=1e-10)


def test_a_float32_policy_loses_no_mass_over_many_levels():
    case = Case(0, n=20, horizon=40)
    table = torch.tensor(case.target, dtype=torch.float32)
    constant = qmmr.Linear(lambda states, actions: torch.ones(len(actions), 1, dtype=torch.bool))
    result = qmmr.evaluate(
        case.episodes(), lambda states: Categorical(table[states]), discriminator=constant, solver=qmmr.Exact()
    )
    assert_allclose(result.weights, 1, rtol=1e-12)


def test_continuous_actions_recover_a_reward_that_is_linear_in_the_features():
    states, actions = np.random.default_rng(0).normal(size=(2, 300, 1))
    episodes = qmmr.Episodes.from_transitions(
        states, actions, 1 + 2 * states - 3 * actions, [True] * 300, [False] * 300
    )
    features = qmmr.Linear(lambda states, actions: torch.cat([states**0, states, actions], 1))
    result = qmmr.evaluate(episodes, lambda s: Normal(0.5 * s + 1, 1e-9), discriminator=features, solver=qmmr.Exact())
    assert_allclose(result.estimate, (1 + 2 * states - 3 * (0.5 * states + 1)).mean(), rtol=1e-7)


@pytest.mark.parametrize("solver", [qmmr.Exact(), qmmr.Exact(penalty=0.01, budget=1.0)], ids=repr)
def test_a_level_depends_on_nothing_after_its_pairs(solver):
    case = Case(0)
    classes = [linear(case.table(4)), qmmr.Kernel(rank=6)] * 2
    before = case.evaluate(classes, solver).weights
    for later in (case.rewards[1:], case.states[2:], case.actions[2:]):
        later[:] = case.rng.permuted(later, axis=1)
    after = case.evaluate(classes, solver).weights
    assert torch.equal(before[:2], after[:2])
    assert not torch.allclose(before[2], after[2])


def test_episodes_cut_in_an_unknown_state_keep_their_future():
    case = Case(0, n=20_000, ending=0.1, cutting=0.3)
    result = case.evaluate(linear(case.indicators()), episodes=case.episodes(next_states=False))
    assert_allclose(result.estimate, case.value(), rtol=0.03)
    assert result.bound == result.tight_bound == np.inf


@seeds
@pytest.mark.parametrize(("n", "width", "penalty"), [(25, 4, 0.0), (6, 9, 0.0), (25, 4, 0.01)])
def test_the_budget_form_is_the_constrained_optimum(seed, n, width, penalty):
    case = Case(seed, n=n, horizon=2, ending=0.1)
    table = case.table(width)
    budget = 0.5 * float(case.evaluate(linear(table), qmmr.Exact(penalty)).second_moment[0])
    result = case.evaluate(linear(table, radius=1.0), qmmr.Exact(penalty, budget))
    previous = np.ones(n)
    for step, weights in enumerate(result.weights.numpy()):
        x, target = case.logged(table, step) / n, previous @ case.offered(table, step) / n
        best = minimize(
            lambda w, x=x, target=target: np.sum((w @ x - target) ** 2) + penalty * np.mean(w**2),
            np.zeros(n),
            jac=lambda w, x=x, target=target: 2 * x @ (w @ x - target) + 2 * penalty * w / n,
            constraints={"type": "ineq", "fun": lambda w: budget**2 - np.mean(w**2), "jac": lambda w: -2 * w / n},
            method="SLSQP",
            options={"ftol": 1e-15, "maxiter": 500},
        )
        assert_allclose(weights, best.x, atol=1e-4)
        assert_allclose(result.matching_loss[step], np.linalg.norm(best.x @ x - target), atol=1e-5)
        previous = weights
    assert_allclose(result.second_moment[0], budget)


def test_a_budget_that_is_not_reached_changes_nothing():
    case = Case(0)
    features = linear(case.table(4))
    assert torch.equal(case.evaluate(features, qmmr.Exact(budget=100.0)).weights, case.evaluate(features).weights)


def test_a_frozen_network_keeps_its_mass_within_the_budget():
    result = Case(0).evaluate(qmmr.Neural(units=16, trained_units=0), qmmr.Exact(penalty=1e-6, budget=1.05))
    assert_allclose(result.weights.mean(1), 1, rtol=1e-4)
    assert_allclose(result.second_moment, 1.05, rtol=1e-4)
