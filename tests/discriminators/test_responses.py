"""Each class's best response and projection, against the list of its corners."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import qmmr_torch as qmmr
from tests.solvers.cases import Case, Given, finite, linear


def functions_at_first_level(discriminator, case):
    found = []

    class Watching(Given):
        def solve(self, problem, functions):
            found.append(functions)
            return super().solve(problem, functions)

    case.evaluate(discriminator, Watching(case.random_weights()))
    return found[0]


@pytest.mark.parametrize("kind", ["linear", "finite", (0.0, 1.0), (-2.0, 0.0), (-1.0, 3.0), (-1.0, 1.0)], ids=str)
def test_responses_and_projections_are_those_of_the_hull_of_the_class_and_its_negative(kind):
    case = Case(0, n=30, horizon=1, states=2, actions=2, rewards=(0.0, 1.0) if isinstance(kind, str) else kind)
    if kind == "linear":
        angles = np.linspace(0, np.pi, 2000)
        discriminator, corners = linear(case.table(2), 1.5), 1.5 * np.array([np.cos(angles), np.sin(angles)])
    elif kind == "finite":
        discriminator, corners = finite(case.table(4)), np.eye(4)
    else:
        discriminator, corners = qmmr.Tabular(), np.array(list(itertools.product(kind, repeat=4))).T
    functions, corners = functions_at_first_level(discriminator, case), np.hstack([corners, -corners])
    tolerance = 2e-3 if kind == "linear" else 1e-5
    points = case.rng.normal(case.rng.normal(size=30), np.geomspace(0.1, 5, 30), (len(corners), 30))

    responses = functions.best_response(torch.tensor(points)).numpy()
    assert_allclose((responses * points).sum(0), (corners.T @ points).max(0), rtol=1e-6)
    assert abs(responses[..., None] - corners[:, None]).max(0).min(1).max() < tolerance

    points[:, 0], points[:, 1] = 0, 7  # ties
    mixtures = np.vstack([corners, np.full(corners.shape[1], 1e4)])  # the last row makes the shares sum to 1
    nearest = [corners @ nnls(mixtures, np.r_[point, 1e4])[0] for point in points.T]
    assert_allclose(functions.project(torch.tensor(points)).T, nearest, atol=tolerance)
