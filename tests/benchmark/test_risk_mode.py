"""The benchmark of the return's distribution and of a cost."""

import numpy as np
import pytest

from qmmr_torch.benchmark import risk
from qmmr_torch.benchmark.runner import Plan
from qmmr_torch.benchmark.tasks import make_task


def test_the_largest_error_sees_both_sides_of_a_step():
    truth = np.array([0.0, 1.0, 2.0, 3.0])
    assert risk.largest_error(truth, np.array([0.25, 0.5, 0.75, 1.0]), truth) == 0
    assert risk.largest_error(np.array([2.5]), np.array([1.0]), truth) == 0.75


def test_importance_sampling_for_the_logging_policy_is_the_empirical_cdf():
    task = make_task("inventory")
    logs = task.logs(0, 10)
    returns, probabilities = risk.importance_sampled(logs, task.behavior)
    assert returns.tolist() == sorted(logs.returns().tolist())
    assert probabilities == pytest.approx(np.arange(1, 11) / 10, abs=1e-5)


def test_a_second_run_reads_what_the_first_stored(tmp_path):
    plan = Plan([], ["inventory"], [0], [20], rollouts=100)
    text = risk.run(tmp_path, plan)
    written = (tmp_path / "inventory-n20-seed0.json").stat().st_mtime_ns
    assert "inventory, n = 20" in text
    assert risk.run(tmp_path, plan) == text
    assert (tmp_path / "inventory-n20-seed0.json").stat().st_mtime_ns == written
