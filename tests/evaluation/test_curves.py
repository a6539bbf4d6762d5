"""The matching loss and the second moment are those of the weights that are returned, and the budget binds them."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qmmr_torch as qmmr
from qmmr_torch.solvers.protocol import Problem
from tests.evaluation.worlds import LEARNED, SMALL, Watch, leaning, walk, walk_logs
from tests.solvers.cases import Case, linear

SOLVERS = [
    qmmr.ProjectedGradient(),
    qmmr.ProjectedGradient(0.1, budget=1.1, steps=1),
    qmmr.Exact(0.1),
    qmmr.Exact(budget=0.4),
    qmmr.NoRegretWeights(1.1, 5),
    qmmr.NoRegretFunctions(1.1, 5),
]


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_every_solvers_curves_follow_from_its_weights_and_the_logs_alone(solver, stationary):
    case, watch = Case(0, n=60, horizon=3, ending=0.1), Watch()
    table = case.table(5)
    result = case.evaluate(
        linear(table, 2.0), solver, stationary=stationary, horizon=3, discount=0.9, observers=[watch]
    )
    weights = result.weights.numpy()
    if stationary:  # each level weights all logged steps, and the result has their discounted sum
        levels = np.zeros((3, case.n, 3))
        levels[:, case.present.T] = [report.weights for report in watch.levels]
        levels = levels.transpose(0, 2, 1)
        assert_allclose(np.tensordot(0.9 ** np.arange(3), levels, 1), weights, atol=1e-12)
        logged = np.einsum("lhn,hnd->ld", levels, [case.logged(table, step) for step in range(3)])
        onward = np.einsum("lhn,hnd->ld", levels, [case.offered(table, step + 1) for step in range(3)])
        gaps = (logged - np.vstack([case.offered(table, 0).sum(0), onward[:-1]])) / case.n
        weights = levels.reshape(3, -1)
    else:
        gaps = case.gaps(table, weights)
    assert_allclose(result.matching_loss, 2 * np.linalg.norm(gaps, axis=1), atol=1e-9)
    assert_allclose(result.second_moment, np.sqrt((weights**2).sum(1) / case.n))
    assert result.second_moment.max() <= (solver.budget or np.inf) + 1e-9


@dataclass(frozen=True)
class Recording(qmmr.ProjectedGradient):
    """The default solver, which keeps each level's class as it was after the training of its units."""

    classes: dict = field(default_factory=dict)

    def pose(self, level, previous):
        classes = self.classes

        class Recorded(Problem):
            def train(self, functions, weights):
                classes[level.step] = super().train(functions, weights)
                return classes[level.step]

        return Recorded(level, previous, previous)


@pytest.mark.parametrize("stationary", [False, True])
def test_the_defaults_loss_is_that_of_the_returned_weights_in_a_class_that_holds_the_critic(stationary):
    solver, watch, (states, actions, _) = Recording(), Watch(), walk(300, 3)
    result = qmmr.evaluate(
        walk_logs(300, 3), leaning(0.9), **LEARNED, solver=solver, stationary=stationary, observers=[watch]
    )
    weights, reported = result.weights.numpy(), [report.weights.numpy() for report in watch.levels]
    assert result.settings["model"] == "network"
    # The last steps have no next state, and so cannot be pooled.
    assert_allclose(sum(reported).reshape(300, 2).T if stationary else reported, weights[: 3 - stationary])
    arriving = np.zeros((4, 300)) + (np.arange(4) == 0)[:, None]
    for step, functions in solver.classes.items():
        features, level, own = functions.features, functions.features.level, reported[step]
        places, count = (level.steps.numpy(), level.owners.numpy()), len(own)
        logged, offered = features.logged_block(slice(count)).double().numpy(), features.expected_block(slice(None))
        gap = own @ logged - arriving[places] @ offered.double().numpy()
        loss = functions.radius * np.linalg.norm(gap) + functions.constant * abs(own.sum() - arriving.sum())
        assert 0 < float(result.matching_loss[step]) == pytest.approx(loss / 300, rel=0.02)
        assert float(result.second_moment[step]) == pytest.approx(np.sqrt(own @ own / 300))
        # The critic's column stands before the trained units, and is Q in units of return, up to a constant.
        pairs = places[0][:count], places[1][:count]
        truth = (3 - step) * (states[..., 0].T[pairs] + 2 * actions.T[pairs])
        assert np.std(functions.radius * logged[:, -1 - SMALL.trained_units] - truth) < 0.25 * truth.std()
        arriving[:] = 0
        arriving[pairs[0] + 1, pairs[1]] = own
    assert len(solver.classes) == 3


@pytest.mark.parametrize(
    ("settings", "budget"),
    [
        ({"discriminator": SMALL}, 1.5),
        (LEARNED, 1.5),
        (LEARNED | {"stationary": True}, 1.0),
        (LEARNED | {"horizon": 1}, 1.2),
    ],
    ids=["quick", "critics", "stationary", "one step"],
)
def test_the_budget_binds_and_the_result_says_so(settings, budget):
    result = qmmr.evaluate(walk_logs(300, 3), leaning(1.0), solver=qmmr.ProjectedGradient(budget=budget), **settings)
    assert result.second_moment.max() == pytest.approx(budget)
    assert result.matching_loss.max() > 0
    assert result.weights.sum() / 300 == pytest.approx(result.horizon)
    assert any("budget" in warning for warning in result.warnings)


@pytest.mark.parametrize("stationary", [False, True])
def test_a_return_range_holds_the_estimate_by_other_weights_whose_curves_are_reported(stationary):
    case = Case(3, n=40, horizon=3, rewards=(1.0, 2.0))
    table = case.table(6)  # it lacks the constant, and so loses mass
    assert case.evaluate(linear(table, 2.0), stationary=stationary).estimate < 2.5
    result = case.evaluate(linear(table, 2.0), stationary=stationary, return_range=(3, 6))
    assert 3 <= result.interval[0] <= result.estimate <= result.interval[1] <= 6
    assert (result.weights.numpy() * case.rewards).sum(0).mean() == pytest.approx(3) == result.estimate
    if not stationary:
        assert_allclose(result.matching_loss, 2 * np.linalg.norm(case.gaps(table, result.weights.numpy()), axis=1))
        assert_allclose(result.second_moment, result.weights.square().mean(1).sqrt())


def test_each_setting_of_the_class_and_the_solver_reaches_the_weights():
    def run(solver=None, **changes):
        settings = LEARNED | {"discriminator": replace(LEARNED["discriminator"], **changes)}
        return qmmr.evaluate(walk_logs(150, 1), leaning(0.9), **settings, solver=solver or qmmr.ProjectedGradient())

    usual = run()
    for other in (run(training_steps=0), run(value_network=False), run(qmmr.ProjectedGradient(steps=1))):
        assert (other.weights - usual.weights).abs().max() > 1e-3
