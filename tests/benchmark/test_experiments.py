"""Small versions of the paper's experiments show what docs/paper.md says they show."""

import json
import re
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

from qmmr_torch.benchmark import experiments
from qmmr_torch.benchmark.experiments.problems import low_rank, unstable

ROOT = Path(__file__).parents[2]
SMALL = {
    "tracking": cache(partial(experiments.tracking, seeds=6, counts=(50, 5000))),
    "horizon": cache(partial(experiments.horizon, seeds=2, levels=12, count=1000)),
    "bounds": cache(partial(experiments.bounds, seeds=2, horizons=(1, 4), counts=(25600,))),
    "dimension": cache(partial(experiments.dimension, seeds=8, widths=(4, 64), counts=(1000,))),
    "completeness": cache(partial(experiments.completeness, seeds=1, levels=15)),
    "no_regret": cache(partial(experiments.no_regret, steps=200)),
}


def slope(panel, name):
    return np.polyfit(np.log(panel.x), np.log((panel.measured | panel.references)[name]), 1)[0]


@pytest.mark.parametrize(
    ("problem", "complete"), [(low_rank(), True), (unstable(), False), (unstable(complete=True), True)]
)
def test_every_class_holds_q_and_only_the_complete_ones_hold_every_backup(problem, complete):
    features = problem.features.reshape(-1, problem.features.shape[-1])

    def outside(columns):
        return abs(features @ np.linalg.lstsq(features, columns, rcond=None)[0] - columns).max()

    assert outside(problem.mdp.q_values(problem.target, 6).flatten(1).T.numpy()) < 1e-12
    backups = problem.mdp.continuation.flatten(0, 1).numpy() @ np.einsum("sa,sad->sd", problem.target, problem.features)
    assert (outside(backups) < 1e-12) == complete


def test_errors_fall_as_one_over_root_n_and_the_cost_of_tracking_as_one_over_n():
    error, tracking = SMALL["tracking"]()
    assert_allclose([slope(error, "whole error"), slope(tracking, "last level")], -0.5, atol=0.15)
    assert_allclose(slope(error, "part due to w − w*"), -1, atol=0.2)


def test_importance_weights_grow_with_the_horizon_and_the_least_weights_do_not():
    sizes, errors = SMALL["horizon"]()
    # The target's probabilities are 0.8, 0.1 and 0.1 in every state, and the behavior's a third.
    exact = (3 * (0.8**2 + 2 * 0.1**2)) ** (np.arange(1, 13) / 2)
    assert_allclose(sizes.references["importance sampling, population"], exact)
    assert_allclose(sizes.measured["importance sampling"][:3], exact[:3], rtol=0.1)
    assert max(sizes.measured["Linear"]) < min(sizes.measured["Tabular"]) <= max(sizes.measured["Tabular"]) < 2
    assert errors.measured["Linear"][-1] < errors.measured["importance sampling"][-1] / 5


def test_the_bounds_hold_with_q_in_the_class_and_fail_without():
    slack, coverage = SMALL["bounds"]()
    printed, tight, errors = np.array(list(slack.measured.values()))
    assert (errors < tight).all() and (tight < printed).all()
    assert all(shares == [float("Q in the class" in name)] for name, shares in coverage.measured.items())


def test_spare_features_do_not_raise_the_error_as_root_d():
    errors, _ = SMALL["dimension"]()
    assert abs(slope(errors, "n = 1,000")) < 0.1


def test_weights_blow_up_without_completeness_and_a_budget_holds_them():
    sizes, _ = SMALL["completeness"]()
    population, (exact, budget, projected, complete) = sizes.references["Exact, population"], sizes.measured.values()
    # Cov(φ, next φ) / Var(φ) for the stretched feature, by hand.
    assert_allclose(population[-1] / population[-2], 0.216 / 0.1656, rtol=0.01)
    assert exact[-1] > 100 > 20 > max(complete)
    assert_allclose([max(budget), max(projected)], 10)


def test_both_schemes_stay_below_proposition_14_s_rate():
    for panel in SMALL["no_regret"]():
        for excess in panel.measured.values():
            assert 0 < excess[-1] < excess[0]
            assert (np.array(excess) <= 3 * np.array(panel.references["C · G / √T"])).all()


def test_one_call_writes_the_manual_s_figures_and_their_numbers(tmp_path, monkeypatch):
    for name, small in SMALL.items():
        monkeypatch.setattr(experiments, name, lambda _, small=small: small())
    experiments.run(tmp_path / "new", seeds=1)
    shown = re.findall(r"images/(paper-[\w-]+\.png)", (ROOT / "docs/paper.md").read_text(encoding="utf-8"))
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == sorted([*shown, "paper.json"])
    assert all(imread(tmp_path / "new" / name)[..., :3].std() > 0.05 for name in shown)
    record = json.loads((tmp_path / "new/paper.json").read_text(encoding="utf-8"))
    for panel in (panel for panels in record["experiments"].values() for panel in panels):
        curves = np.array([*panel["measured"].values(), *panel["references"].values()])
        assert curves.shape[1] == len(panel["x"]) and np.isfinite(curves).all()


def test_the_manual_names_tests_that_exist():
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"\btest_\w+", (ROOT / "docs/paper.md").read_text(encoding="utf-8"))
    assert named and not [name for name in named if f"def {name}" not in tests]
