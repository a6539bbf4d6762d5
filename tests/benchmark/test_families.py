"""The generated families: their logs, targets and true values belong together, and the table scores them rightly."""

import math
from functools import cache

import numpy as np
import pytest
import torch

from qmmr_torch.baselines import linear_fqe
from qmmr_torch.baselines.problem import Problem
from qmmr_torch.benchmark import families
from qmmr_torch.benchmark.doubleml_apo import doubleml_apo
from qmmr_torch.benchmark.estimators import make_estimator
from qmmr_torch.benchmark.families import mode, scores
from qmmr_torch.benchmark.families.problem import Truth
from qmmr_torch.benchmark.records import Folder, Outcome, Record
from qmmr_torch.benchmark.runner import Plan
from tests.benchmark.markdown import cells

draw = cache(families.draw)
SMALL = {"tables": 1009, "records": 1016, "memory": 1002, "pixels": 1004}


def mixes(problem):
    """The target's actions and their probabilities at the last logged step, where a memory has had most time."""
    seen = Problem(problem.logs, problem.target, None, 1.0, 0.95, 0, "cpu")
    level = seen.level(seen.steps[-1])
    return seen.target.mix(level.observations, level.step, level.rows)


@pytest.mark.parametrize(("family", "seed"), SMALL.items())
def test_logs_and_target_are_those_whose_values_are_stated(family, seed):
    problem = draw(family, seed)
    truth, returns, plain = problem.truth, problem.logs.returns().numpy(), problem.revealed or problem
    noise = truth.deviation / math.sqrt(len(returns))
    assert returns.mean() == pytest.approx(truth.logged_value, abs=3 * noise)
    assert returns.std() == pytest.approx(truth.deviation, rel=0.15)
    assert truth.error < noise / 5 < abs(truth.value - truth.logged_value) / 20
    error = linear_fqe(plain.logs, plain.target).estimate - truth.value
    assert abs(error) < abs(truth.value - truth.logged_value) / 3
    assert torch.equal(families.draw(family, seed).logs.rewards, problem.logs.rewards)


@pytest.mark.parametrize(("family", "seeds"), [("memory", range(1000, 1004)), ("pixels", (1000, 1006, 1007))])
def test_a_peer_has_the_same_episodes_and_the_same_target(family, seeds):
    for problem in (draw(family, seed) for seed in seeds):
        assert torch.equal(problem.logs.rewards, problem.revealed.logs.rewards)
        ours, theirs = mixes(problem).probabilities, mixes(problem.revealed).probabilities
        assert ours.std(0).max() > 0.1
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_the_peer_of_a_shifted_dose_draws_doses_like_it():
    problem = draw("memory", 1004)
    ours, theirs = (mixes(each).actions.numpy() for each in (problem, problem.revealed))
    assert (ours.mean(), ours.std()) == (pytest.approx(theirs.mean(), rel=0.02), pytest.approx(theirs.std(), rel=0.1))
    assert abs(ours.mean() / problem.logs.actions.numpy().mean() - 1) > 0.04


def test_doubleml_finds_a_table_s_value():
    problem = draw("tables", SMALL["tables"])
    low, high = doubleml_apo(problem.logs, problem.target).interval
    assert low < problem.truth.value < high and not low < problem.truth.logged_value < high


def test_scores_by_hand():
    def run(seed, outcome, covered=True):
        record = Record("tables", 1, "e", seed, {"target": outcome}, None, 0, 0, "")
        return scores.Run(record, Truth(10.0, 0.0, 0.0, 2.0, covered, {}))

    ours = [
        run(0, Outcome(12.0, (9.0, 15.0), reliable=True)),
        run(1, Outcome(-4.0, (-5.0, -3.0), reliable=False)),
        run(2, Outcome(0.0, (-1.0, 1.0), reliable=True), covered=False),
    ]
    assert scores.score(ours) == scores.Score(5.0, 0.5, 1.0, 0.5, 0.0, 2, 1)
    theirs = [run(0, Outcome(14.0)), run(1, Outcome(6.0)), run(2, Outcome(99.0), covered=False)]
    assert scores.ratio(scores.pairs(ours, theirs))[0] == 2.5


def test_a_run_stores_the_truth_once_and_measures_the_width_on_larger_logs(tmp_path):
    seed, plan = SMALL["records"], Plan([make_estimator("on_policy")], ["records"], [SMALL["records"]])
    table, problem = mode.run(tmp_path, plan, peers=False, growth=1), draw("records", seed)
    error = abs(problem.logs.returns().mean().item() - problem.truth.value) / problem.truth.deviation
    assert float(cells(table, "on_policy")[1]) == pytest.approx(error, rel=0.01)
    assert sorted(each.episodes / len(problem.logs) for each in Folder(tmp_path).records()) == [1, 16]
    assert float(table.split(" times narrower")[0].split()[-1]) == pytest.approx(4, abs=0.5)
    stored = (tmp_path / "truth" / f"records-seed{seed}.json").stat().st_ino
    assert mode.run(tmp_path, plan, peers=False, growth=1) == table
    assert (tmp_path / "truth" / f"records-seed{seed}.json").stat().st_ino == stored
