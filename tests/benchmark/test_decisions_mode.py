"""The benchmark of the intervals behind a decision."""

import numpy as np
import pytest

import qmmr_torch as qmmr
from qmmr_torch.benchmark.decisions import mode, tasks, worlds
from qmmr_torch.benchmark.estimators import make_estimator
from qmmr_torch.benchmark.runner import Plan

QUICK = {"discriminator": qmmr.Neural(value_network=False), "solver": qmmr.ProjectedGradient(penalty=1e-4)}


def test_the_confounders_exact_numbers_are_those_of_its_logs():
    table, truth = worlds.confounded(100_000, 0), worlds.Confounder.exact()
    assert table["outcome"].sum() / 100_000 == pytest.approx(truth.value - truth.gain, abs=0.04)


def test_the_bound_for_one_step_is_doublemls():
    pytest.importorskip("doubleml")
    tasks.doubleml(trial := tasks.Trial(0, 2000, 0, QUICK))
    assert list(trial.figures.values()) == pytest.approx([1, 1], abs=0.1)


def test_a_miss_is_counted_and_a_second_run_reads_the_first(tmp_path, monkeypatch):
    plan = Plan([make_estimator("quick", {"quick": QUICK})], ["visits", "heavy"], [1], [200], rollouts=20_000)
    monkeypatch.setattr(worlds, "HEAVY_VALUE", -np.inf)
    text = mode.run(tmp_path, plan)
    rows = {line.split("|")[1].strip(): line.split("|")[3].strip() for line in text.splitlines() if line[:1] == "|"}
    assert (rows["value, with a heavy tail"], rows["logging policy's value"]) == ("0 of 1", "1 of 1")
    monkeypatch.undo()
    assert mode.run(tmp_path, plan) == text
