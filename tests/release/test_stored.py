"""What users stored with release 0.1.0 opens whole. write_fixtures.py says how the files were made."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qmmr_torch as qmmr
from qmmr_torch.cli import benchmark, train
from tests.release import world

FIXTURES = Path(__file__).parent / "fixtures"
NUMBERS = json.loads((FIXTURES / "numbers.json").read_text())


@pytest.mark.parametrize("name", world.TARGETS)
@pytest.mark.parametrize("mmap", [False, True])
def test_episodes(name, mmap):
    episodes = qmmr.load(FIXTURES / f"{name}.npz", mmap=mmap)
    assert (len(episodes), episodes.steps) == (60, 240)
    assert episodes.returns().mean().item() == pytest.approx(NUMBERS[name]["mean_return"], rel=1e-12)
    assert (episodes.behavior_log_prob is not None) == (episodes.final_observations is not None) == (name != "discrete")


def assert_whole(result, stored, arrays, prefix=""):
    for key in stored.keys() - {"format_version", "non_finite", "arrays_sha256"}:
        assert json.loads(json.dumps(getattr(result, key))) == stored[key], key
    for key in arrays:
        if key.startswith(prefix):
            assert np.array_equal(getattr(result, key.removeprefix(prefix)), arrays[key]), key


def test_result(tmp_path):
    result = qmmr.Result.load(FIXTURES)
    result.save(tmp_path)
    with np.load(FIXTURES / "weights.npz") as arrays:
        for each in (result, qmmr.Result.load(tmp_path)):
            assert_whole(each, json.loads((FIXTURES / "result.json").read_text()), arrays)
    assert result.reweight(qmmr.load(FIXTURES / "discrete.npz").rewards) == pytest.approx(result.estimate, rel=1e-5)
    assert "60 logged episodes" in str(result)


def test_comparison():
    comparison, stored = qmmr.Comparison.load(FIXTURES), json.loads((FIXTURES / "comparison.json").read_text())
    assert comparison.ranking == stored["ranking"]
    with np.load(FIXTURES / "comparison-weights.npz") as arrays:
        for place, name in enumerate(stored["ranking"]):
            assert_whole(comparison.results[name], stored["results"][name], arrays, f"{place}.")
    for each in stored["differences"]:
        found = comparison.differences[tuple(each["pair"])]
        assert [found.estimate, list(found.interval), found.distinct] == list(each.values())[1:]
    assert "balance" in str(comparison)


@pytest.mark.parametrize("name", world.TARGETS)
def test_an_interrupted_run_resumes_with_the_estimator_that_began_it(name, tmp_path):
    folder = shutil.copytree(FIXTURES / f"checkpoint-{name}", tmp_path / "checkpoint")
    result = qmmr.evaluate(qmmr.load(FIXTURES / f"{name}.npz"), world.TARGETS[name], checkpoint=folder, device="cpu")
    assert result.estimate == pytest.approx(NUMBERS[name]["estimate"], rel=1e-5)


def test_benchmark_records_still_count(tmp_path, capsys):
    out = shutil.copytree(FIXTURES / "benchmark", tmp_path / "out")
    [record] = out.glob("accuracy/records/wpdis/*/*.json")
    before = record.read_bytes()
    benchmark.main(["estimators=[]", f"out={out}", f"hydra.run.dir={tmp_path / 'run'}"])
    table = capsys.readouterr().out
    assert "wpdis" in table
    assert "frozenlake" in table
    assert record.read_bytes() == before


def test_a_runs_configuration_reruns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURES / "discrete.npz", "logs.npz")
    train.main(["--config-dir", str(FIXTURES), "--config-name", "config", "hydra.run.dir=again"])
    result = qmmr.Result.load("again")
    assert result.horizon == 2
    assert result.estimate == pytest.approx(NUMBERS["config"]["estimate"], abs=0.05)  # the default has changed since
