"""Each class with each solver: the pairing works, or is refused with the reason. docs/paper.md has the table."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.distributions import Categorical

import qmmr_torch as qmmr
from tests.solvers.cases import Case, finite, linear

CASE = Case(0, n=100, horizon=2, states=2, actions=2, ending=0.1)
# All of them span every function of the pair, so all aim at certainty equivalence.
CLASSES = {
    "linear": linear(CASE.indicators()),
    "kernel": qmmr.Kernel(),
    "tabular": qmmr.Tabular(),
    "finite": finite(CASE.indicators()),
    "frozen": qmmr.Neural(units=16, trained_units=0),
    "trained": qmmr.Neural(units=16, trained_units=2, training_steps=1),
}
SOLVERS = {
    "projected": (qmmr.ProjectedGradient(penalty=1e-4), 1e-3),
    "exact": (qmmr.Exact(), 1e-4),
    "ridge": (qmmr.Exact(penalty=1e-6), 1e-3),
    "budget": (qmmr.Exact(budget=10.0), 1e-4),
    "weights": (qmmr.NoRegretWeights(budget=2.0, steps=100), 0.2),
    "functions": (qmmr.NoRegretFunctions(budget=2.0, steps=100), 0.2),
}
REFUSED = {
    **{("trained", solver): "best response has no closed form" for solver in ("exact", "ridge", "budget")},
    **{(kind, "budget"): "only for a Euclidean ball" for kind in ("tabular", "finite")},
    ("trained", "functions"): "needs a no-regret learner",
}


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind in CLASSES for name in SOLVERS if (kind, name) not in REFUSED]
)
def test_an_allowed_pairing_nears_certainty_equivalence_and_makes_no_tensor_without_a_device(kind, name):
    (solver, tolerance), episodes, table = SOLVERS[name], CASE.episodes(), torch.tensor(CASE.target)
    if isinstance(CLASSES[kind], qmmr.Neural):
        tolerance = max(tolerance, 0.05)  # its weights may start from the last level's, and so vary within a cell
    settings = {"discriminator": CLASSES[kind], "solver": solver, "device": "cpu"}
    with torch.device("meta"):
        result = qmmr.evaluate(episodes, lambda states: Categorical(table[states]), **settings)
    assert_allclose(result.estimate, CASE.fqe(CASE.indicators()), rtol=tolerance)


@pytest.mark.parametrize(("kind", "name"), REFUSED)
def test_a_pairing_that_cannot_work_is_refused_with_the_reason_before_anything_is_written(kind, name, tmp_path):
    solver, functions = SOLVERS[name][0], CLASSES[kind]
    for pairing in [
        (functions, solver),
        ([qmmr.Kernel(), functions], solver),
        (functions, qmmr.ImportanceSampled(solver)),
    ]:
        with pytest.raises(qmmr.InputError, match=REFUSED[kind, name]):
            CASE.evaluate(*pairing, log_dir=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *((kind, "exact") for kind in ("linear", "kernel", "tabular", "finite")),
        *(("linear", name) for name in ("projected", "budget", "weights", "functions")),
    ],
)
def test_pooled_levels_give_the_value_in_the_pooled_empirical_model(kind, name):
    solver, tolerance = SOLVERS[name]
    result = CASE.evaluate(CLASSES[kind], solver, stationary=True, horizon=3)
    assert_allclose(result.estimate, CASE.pooled([CASE.target] * 3), rtol=1e-8 if name == "exact" else tolerance)


def test_pooled_levels_take_a_list_of_classes_and_a_target_that_depends_on_the_step():
    tables = [CASE.target, CASE.behavior, CASE.target[:, ::-1].copy(), CASE.target]
    classes = [CLASSES[kind] for kind in ("linear", "kernel", "tabular", "finite")]

    def policy(states, step):
        return Categorical(torch.tensor(tables[step])[states])

    settings = {"solver": qmmr.Exact(), "stationary": True, "horizon": 4}
    for discriminator in (classes, classes[2]):
        result = qmmr.evaluate(CASE.episodes(), policy, discriminator=discriminator, **settings)
        assert_allclose(result.estimate, CASE.pooled(tables), rtol=1e-8)
    blind = qmmr.evaluate(CASE.episodes(), policy, discriminator=[*classes[:3], linear(np.ones((2, 2, 1)))], **settings)
    assert_allclose(blind.reweighted_rewards[:3], result.reweighted_rewards[:3])
    assert abs(blind.estimate - result.estimate) > 0.01


def test_pooled_levels_take_the_importance_sampled_target():
    case = Case(1, n=3000, horizon=2, states=2, actions=2, ending=0.1)
    episodes = case.episodes(probabilities=True)
    result = case.evaluate(qmmr.Tabular(), qmmr.ImportanceSampled(), episodes, stationary=True, horizon=4)
    assert 1e-6 < abs(result.estimate - case.pooled([case.target] * 4)) < 2 * result.standard_error


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qmmr.Exact(penalty=-1), "penalty"),
        (lambda: qmmr.Exact(penalty="auto"), "penalty"),
        (lambda: qmmr.Exact(budget=0), "budget"),
        (lambda: qmmr.NoRegretWeights(budget=np.inf), "budget"),
        (lambda: qmmr.NoRegretFunctions(steps=0), "steps"),
        (lambda: qmmr.ImportanceSampled(qmmr.Exact), "wraps a solver"),
    ],
)
def test_settings_out_of_range_are_named(make, message):
    with pytest.raises(qmmr.InputError, match=message):
        make()
