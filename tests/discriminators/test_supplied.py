"""Classes made of the user's own functions, `Linear` and `Finite`, and a class for each level."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.nn.functional import one_hot

import qmmr_torch as qmmr
from tests.solvers.cases import Case, Given, finite, linear, lookup, seeds


@seeds
@pytest.mark.parametrize(("radius", "used"), [(0.3, 0.3), (None, 4 * 3.0)])
def test_the_linear_loss_is_the_largest_gap_over_the_circle(seed, radius, used):
    case = Case(seed, n=30, ending=0.1, cutting=0.1, rewards=(-1.0, 2.0))
    table, weights, angles = case.table(2), case.random_weights(), np.linspace(0, 2 * np.pi, 2000)
    functions = table @ np.array([np.cos(angles), np.sin(angles)]) * used
    result = case.evaluate(linear(table, radius), Given(weights))
    assert_allclose(result.matching_loss, abs(case.gaps(functions, weights)).max(1), rtol=1e-5)


@seeds
def test_the_finite_loss_is_the_largest_gap_over_the_list(seed):
    case = Case(seed, n=30, ending=0.1, cutting=0.1)
    table, weights = case.table(7), case.random_weights()
    result = case.evaluate(finite(table), Given(weights))
    assert_allclose(result.matching_loss, abs(case.gaps(table, weights)).max(1))


@seeds
def test_a_finite_class_is_matched_exactly_as_its_span_is(seed):
    case = Case(seed)
    table = case.table(3)
    result = case.evaluate(finite(table))
    assert_allclose(result.matching_loss, 0, atol=1e-12)
    assert_allclose(result.estimate, case.fqe(table))


def test_one_function_a_level_is_enough_if_it_is_q():
    # With rewards and moves that the pair decides, the only noise is in the first state.
    case = Case(0)
    case.chances, case.transitions = case.chances.round(), np.eye(4)[case.transitions.argmax(-1)]
    values, classes = np.zeros(4), []
    for _ in range(4):
        q = case.chances + case.transitions @ values
        values, classes = (case.target * q).sum(1), [qmmr.Finite([lookup(q)]), *classes]
    assert_allclose(case.log().evaluate(classes).estimate, values[case.states[0]].mean())


def test_each_level_uses_its_own_class():
    case = Case(0, n=30, horizon=3)
    first, second, weights = case.table(2), case.table(5), case.random_weights()
    result = case.evaluate([linear(first, 2.0), finite(second), qmmr.Tabular()], Given(weights))
    cells = case.gaps(case.indicators(), weights)[2]
    expected = [
        2 * np.linalg.norm(case.gaps(first, weights)[0]),
        abs(case.gaps(second, weights)[1]).max(),
        3 * max(cells.clip(0).sum(), (-cells).clip(0).sum()),
    ]
    assert_allclose(result.matching_loss, expected)
    with pytest.raises(qmmr.InputError, match="2 discriminators for a horizon of 3"):
        case.evaluate([qmmr.Tabular()] * 2)


def test_a_level_s_function_sees_that_level_s_states_alone():
    case = Case(0, n=30, horizon=2, states=2)
    case.initial, case.transitions[:] = np.array([1.0, 0.0]), [0.0, 1.0]

    def only(state):
        def features(states, actions):
            assert (states == state).all()
            return one_hot(actions, 3)

        return qmmr.Linear(features)

    assert_allclose(case.log().evaluate([only(0), only(1)]).estimate, case.fqe(case.indicators()))


def test_features_may_be_numpy_and_may_work_in_place():
    case = Case(0)
    table = case.table(4)

    def features(states, actions):
        values = table[states.numpy(), actions.numpy()]
        states.zero_(), actions.zero_()
        return values

    assert_allclose(case.evaluate(qmmr.Linear(features)).estimate, case.fqe(table))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qmmr.Linear(np.eye(3)), "Linear needs a function"),
        (lambda: qmmr.Linear(torch.add, radius=0), "radius"),
        (lambda: qmmr.Linear(lambda states: states), "failed at step 0 with TypeError"),
        (lambda: qmmr.Linear(lambda states, actions: None), "failed at step 0"),
        (lambda: qmmr.Linear(lambda states, actions: states), r"must return \[2, d\] at step 0, but gave \[2\]"),
        (lambda: qmmr.Linear(lambda states, actions: one_hot(actions)), "must not depend on the batch"),
        (lambda: qmmr.Linear(lambda states, actions: 1 / actions[:, None]), "at step 0 that are NaN, infinite"),
        (lambda: qmmr.Linear(lambda states, actions: 1e200 * states[:, None].double()), "too large"),
        (lambda: qmmr.Finite([]), "Finite needs a list"),
        (lambda: qmmr.Finite(torch.add), "Finite needs a list"),
        (lambda: qmmr.Finite([torch.add, lambda states, actions: 1.0]), r"function 1 must return \[2\] at step 0"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(qmmr.InputError, match=message):
        Case(0, n=30).evaluate(make())
