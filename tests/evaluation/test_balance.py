"""Balance, shortfalls and the strength of columns, on weights that are known exactly."""

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.estimator.decisions.balance import Steps, balance
from qmmr_torch.estimator.decisions.columns import Entry, Ranges, state_entries, state_values
from qmmr_torch.estimator.decisions.strength import strengths
from qmmr_torch.levels.group import Group

ALONE, COUNT = Group(torch.device("cpu")), 20_000
ENTRIES = [Entry("lactate"), Entry("noise"), Entry("ward", 3, 0, ["east", "north", "west"])]


def called(chance):
    """The target always calls, and the logs did with a chance that depends on the columns."""
    random = np.random.default_rng(0)
    values = np.column_stack([random.normal(4, 2, COUNT), random.normal(size=COUNT), random.integers(3, size=COUNT)])
    calls = random.random(COUNT) < chance(*values.T)
    weights, ones = torch.from_numpy(calls / chance(*values.T).clip(1e-9)), torch.ones(COUNT, dtype=torch.float64)
    kinds, target = torch.from_numpy(calls).long(), torch.stack([0 * ones, ones], 1)
    return Steps(ENTRIES, torch.from_numpy(values), ["wait", "call"], kinds, ones, weights, target, COUNT, ALONE)


def test_true_weights_close_the_gaps():
    steps = called(lambda lactate, noise, ward: np.where(lactate > 4, 0.6, 0.3) + 0.2 * (ward == 1))
    gaps, shortfalls = balance(steps)
    lactate, north, calls = steps.values[:, 0], (steps.values[:, 2] == 1).double(), steps.kinds == 1
    for name, column in (("lactate", lactate), ("ward", north)):
        assert gaps[name].before == pytest.approx(
            float((column[calls].mean() - column.mean()) / column.std()), rel=1e-3
        )
    assert max(gaps["noise"].before, *(each.after for each in gaps.values())) < 0.03
    assert not shortfalls


@pytest.mark.parametrize(
    ("chance", "where", "share"),
    [
        (lambda lactate, noise, ward: 0.5 * (lactate < 6.6), "lactate above 6.6, with call", 0.097),
        (lambda lactate, noise, ward: 0.5 * (ward < 2), "ward west, with call", 1 / 3),
    ],
)
def test_a_shortfall_is_named_in_the_users_terms(chance, where, share):
    (found,) = balance(called(chance))[1]
    assert (found.where, found.logged_steps) == (where, 0)
    assert found.target_share == pytest.approx(share, abs=0.01)
    assert (sum(found.target), found.logged[-1]) == pytest.approx((1, 0))


def test_an_action_that_is_rare_everywhere_is_no_columns_fault():
    assert not balance(called(lambda lactate, noise, ward: 0.03 + 0 * ward))[1]


def test_a_columns_strength_is_what_hiding_it_would_cost():
    steps = called(lambda lactate, noise, ward: np.array([0.3, 0.5, 0.7])[ward.astype(int)])
    fitted = 2.0 * (steps.values[:, 2] == 1) + steps.values[:, 0] / 2 + 5 * steps.kinds
    found = strengths(steps, torch.zeros_like(steps.kinds), fitted, torch.ones_like(fitted))
    assert next(iter(found)) == "ward"
    assert found["ward"].action == pytest.approx(1 - 2 / np.mean([1 / 0.3, 1 / 0.5, 1 / 0.7]), abs=0.02)
    assert found["ward"].outcome == pytest.approx(8 / 17, abs=0.01)
    assert (found["lactate"].outcome, found["lactate"].action) == pytest.approx((0.5, 0), abs=0.01)


def test_values_keep_the_labels_of_the_table():
    table = {"ward": ["b", "a", "b", "c"], "ill": [True, False, True, True], "dose": [0.1, np.nan, 0.1, 2.0]}
    table |= {"action": [0, 1, 0, 1], "reward": [0.0] * 4}
    logs = qmmr.load(table, {"observation": ["ward", "dose"], "covariate": "ill"}, missing="keep")
    values = state_values(logs, torch.arange(4), torch.zeros(4, dtype=torch.int64), range(3))
    found = {}
    for entry, column in zip(state_entries(logs), values.T, strict=True):
        ranges = Ranges.of(entry, column, ALONE, (0.5,), most=2 if entry.count else 9, few=9)
        found[entry.name] = [ranges.labels[place] for place in ranges.bins(column)]
    others = "(other values)"
    assert found == {"ward": ["b", others, "b", others], "dose": [0.1, "(missing)", 0.1, 2], "ill": table["ill"]}
