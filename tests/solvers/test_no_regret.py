"""The appendix's two schemes, against their pseudocode and against the exact optimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import qmmr_torch as qmmr
from qmmr_torch.observers import Observer
from tests.solvers.cases import Case, finite, linear

schemes = pytest.mark.parametrize("scheme", [qmmr.NoRegretWeights, qmmr.NoRegretFunctions])


class Losses(Observer):
    def level(self, report):
        self.by_iteration = report.loss_by_iteration.numpy()


def size(vector):
    return np.sqrt(np.mean(vector**2))


def descend_weights(x, target, radius, budget, steps):
    weights, squares, played = np.zeros(len(x)), 0, []
    for _ in range(steps):
        played.append(weights)
        gap = weights @ x / len(x) - target
        response = x @ gap * radius / np.linalg.norm(gap)
        squares += size(response) ** 2
        weights = weights - budget / np.sqrt(squares) * response
        weights = weights * min(1, budget / size(weights))
    return np.mean(played, 0)


def ascend_functions(x, target, radius, budget, steps):
    theta, squares, played = np.zeros(len(target)), 0, []
    for _ in range(steps):
        played.append(-budget * x @ theta / (size(x @ theta) or 1))
        gap = played[-1] @ x / len(x) - target
        squares += gap @ gap
        theta = theta + radius / np.sqrt(squares) * gap
        theta = theta * min(1, radius / np.linalg.norm(theta))
    return np.mean(played, 0)


@pytest.mark.parametrize(
    ("scheme", "printed"), [(qmmr.NoRegretWeights, descend_weights), (qmmr.NoRegretFunctions, ascend_functions)]
)
def test_the_weights_are_the_mean_of_the_printed_iterates(scheme, printed):
    case = Case(0, n=50, horizon=2, ending=0.1)
    table, weights = case.table(4), np.ones(50)
    result = case.evaluate(linear(table, radius=2.0), scheme(budget=1.5, steps=12))
    for step in range(2):
        weights = printed(case.logged(table, step), weights @ case.offered(table, step) / 50, 2.0, 1.5, 12)
        assert_allclose(result.weights[step], weights, atol=1e-8)
    assert_allclose(result.matching_loss, 2 * np.linalg.norm(case.gaps(table, result.weights), axis=1))


def least_loss(x, target, budget):
    """The least max |gap| over the columns of x within the budget, by a general constrained optimizer."""
    n = len(x)
    rows = np.c_[np.vstack([x.T, -x.T]) / n, np.ones(2 * len(target))]
    constraints = [
        {"type": "ineq", "fun": lambda v: rows @ v - np.r_[target, -target], "jac": lambda v: rows},
        {"type": "ineq", "fun": lambda v: budget**2 - np.mean(v[:n] ** 2), "jac": lambda v: np.r_[-2 * v[:n] / n, 0]},
    ]
    last = np.eye(n + 1)[n]
    options = {"ftol": 1e-12, "maxiter": 500}
    return minimize(lambda v: v[n], 10 * last, jac=lambda v: last, constraints=constraints, options=options).fun


@schemes
@pytest.mark.parametrize("budget", [0.5, 3.0], ids=["binding", "slack"])
@pytest.mark.parametrize("kind", ["linear", "finite", "tabular"])
def test_proposition_14_the_excess_loss_falls_at_least_as_one_over_root_steps(scheme, budget, kind):
    case, steps = Case(1, n=30, horizon=1, states=3, actions=2), np.arange(1, 601)
    table = case.table(4)
    if kind == "tabular":  # the class's corners
        table = (np.arange(64) >> np.arange(6)[:, None] & 1).reshape(3, 2, 64).astype(float)
    x, target = case.logged(table, 0), case.offered(table, 0).mean(0)
    if kind == "linear":
        functions = linear(table, radius=1.0)
        optimum = float(case.evaluate(functions, qmmr.Exact(budget=budget)).matching_loss)
        largest = np.linalg.norm(x, 2) / np.sqrt(case.n)
    else:
        functions = finite(table) if kind == "finite" else qmmr.Tabular()
        optimum, largest = least_loss(x, target, budget), np.sqrt((x**2).mean(0)).max()
    assert (optimum > 0.01) == (budget == 0.5)
    losses = Losses()
    result = case.evaluate(functions, scheme(budget, len(steps)), observers=[losses])
    excess = losses.by_iteration - optimum
    assert result.second_moment <= budget * (1 + 1e-12)
    assert excess.min() > -1e-7
    # Proposition 14's C · G / √T, with the constant of projected gradient descent at this step size.
    assert (excess <= 3 * budget * largest / np.sqrt(steps)).all()
    assert excess[400:].max() < excess[40:60].max() / 2.5  # ten times the steps; √10 is 3.2


@schemes
def test_a_table_reaches_its_optimum_with_rewards_of_both_signs(scheme):
    case = Case(2, n=12, horizon=1, states=2, actions=3, rewards=(-1.0, 3.0))
    corners = 4.0 * (np.arange(64) >> np.arange(6)[:, None] & 1).reshape(2, 3, 64) - 1
    optimum = least_loss(case.logged(corners, 0), case.offered(corners, 0).mean(0), 0.8)
    assert_allclose(case.evaluate(qmmr.Tabular(), scheme(0.8, 500)).matching_loss, optimum, atol=0.02)


@pytest.mark.parametrize(("scheme", "trained"), [(qmmr.NoRegretWeights, 2), (qmmr.NoRegretFunctions, 0)])
def test_a_network_s_loss_falls_and_its_constant_pulls_the_mass_to_one(scheme, trained):
    network, losses = qmmr.Neural(units=8, trained_units=trained, training_steps=1), Losses()
    result = Case(0, n=40, horizon=1).evaluate(network, scheme(budget=2.0, steps=150), observers=[losses])
    assert losses.by_iteration[-1] < losses.by_iteration[0] / 5
    assert_allclose(result.weights.mean(), 1, atol=0.1)
