"""The ridge system's written slopes, which the tuning follows, against autograd on the plain formulas."""

import pytest
import torch

from qmmr_torch.discriminators.features import Dense
from qmmr_torch.discriminators.ridge import ridge
from tests.evaluation.worlds import levels_of, walk_logs


@pytest.mark.parametrize(("count", "width"), [(30, 5), (600, 200)])
def test_the_solution_and_the_determinant_have_autograds_gradients(count, width):
    generator, level = torch.Generator().manual_seed(0), levels_of(walk_logs(count, 1))[0]
    leaves = [
        torch.rand(shape, generator=generator, dtype=torch.float64).requires_grad_()
        for shape in ((count, width), (width, 2), ())
    ]
    (matrix, moments, penalty), identity = leaves, torch.eye(width, dtype=torch.float64)
    system = ridge(Dense(level, width, torch.float64, matrix.__getitem__, matrix.__getitem__), penalty)
    shifted = matrix.T.cov(correction=0) + penalty * identity
    for ours, plain in (
        (system.solve(moments).sin().sum(), torch.linalg.solve(shifted, moments).sin().sum()),
        (system.log_determinant(), (shifted / penalty).logdet()),
    ):
        written, expected = (
            torch.autograd.grad(each, leaves, retain_graph=True, materialize_grads=True) for each in (ours, plain)
        )
        torch.testing.assert_close((ours, written), (plain, expected))
