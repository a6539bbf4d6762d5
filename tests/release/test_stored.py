"""What users stored with each release opens whole. write_fixtures.py says how the files were made."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

import qmmr_torch as qmmr
from qmmr_torch.cli import benchmark, train
from qmmr_torch.observers import Observer
from tests.release import world

SECOND = world.FIXTURES / "0.2.0"


@pytest.fixture(params=world.RELEASES)
def stored(request):
    return world.FIXTURES / request.param


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", world.TARGETS)
@pytest.mark.parametrize("mmap", [False, True])
def test_episodes(stored, name, mmap):
    episodes, numbers = qmmr.load(stored / f"{name}.npz", mmap=mmap), read(stored / "numbers.json")
    assert (len(episodes), episodes.steps) == (world.episodes(stored.name, name), 4 * len(episodes))
    assert episodes.returns().mean().item() == pytest.approx(numbers[name]["mean_return"], rel=1e-12)
    assert (episodes.behavior_log_prob is not None) == (episodes.final_observations is not None) == (name != "discrete")


def test_episodes_of_a_table(tmp_path):
    """The file's arrays and its record of the reading survive, and its table still reads to the same arrays."""
    episodes = qmmr.load(SECOND / "visits.npz")
    episodes.save(tmp_path / "again.npz")
    (tmp_path / "visits.csv").write_text(world.visits())
    table = qmmr.load(tmp_path / "visits.csv", world.ROLES, ends="terminated", missing="keep")
    with np.load(SECOND / "visits.npz") as arrays:
        description = json.loads(arrays["description"].item())
        assert {"clusters", "weights", "action_masks", "target_probabilities", "source_rows"} <= set(arrays)
        for each in (episodes, qmmr.load(tmp_path / "again.npz"), table):
            for name in description["arrays"]:
                np.testing.assert_array_equal(getattr(each, name), arrays[name], name)
            assert each.categories == description["categories"]
            assert each.episode_name(1) == "episode 'p1' (line 5)"
    assert_holds(episodes.reading, description["reading"])
    assert "remark" in episodes.describe()


def assert_holds(found, stored, place=()):
    """All that was stored is there. A later release may add fields, and JSON has null for what is not finite."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            part = getattr(found, key) if dataclasses.is_dataclass(found) else found[key]
            assert_holds(part, value, (*place, key))
    elif isinstance(stored, list):
        for part, value in zip(found, stored, strict=True):
            assert_holds(part, value, place)
    else:
        assert found == stored or (stored is None and not np.isfinite(found)), place


def assert_whole(result, document, arrays, prefix=""):
    envelope = ("format_version", "non_finite", "arrays_sha256")
    assert_holds(result, {key: value for key, value in document.items() if key not in envelope})
    for key in arrays:
        if key.startswith(prefix):
            np.testing.assert_array_equal(getattr(result, key.removeprefix(prefix)), arrays[key], key)


def test_result(stored, tmp_path):
    result = qmmr.Result.load(stored)
    result.save(tmp_path)
    with np.load(stored / "weights.npz") as arrays:
        for each in (result, qmmr.Result.load(tmp_path)):
            assert_whole(each, read(stored / "result.json"), arrays)
    assert result.reweight(qmmr.load(stored / "discrete.npz").rewards) == pytest.approx(result.estimate, rel=1e-5)
    assert "60 logged episodes" in str(result)


def test_a_stored_distribution_gives_the_same_answers():
    risk, numbers = qmmr.Result.load(SECOND).distribution, read(SECOND / "numbers.json")["risk"]
    for name, found in {"cdf": risk.cdf(3.0), "quantile": risk.quantile(0.25), "cvar": risk.cvar(0.25)}.items():
        assert [found.estimate, *found.interval] == pytest.approx(numbers[name]), name


def test_comparison(stored):
    comparison, document = qmmr.Comparison.load(stored), read(stored / "comparison.json")
    assert comparison.ranking == document["ranking"]
    with np.load(stored / "comparison-weights.npz") as arrays:
        for place, name in enumerate(document["ranking"]):
            assert_whole(comparison.results[name], document["results"][name], arrays, f"{place}.")
    for each in document["differences"]:
        assert_holds(comparison.differences[tuple(each.pop("pair"))], each)
    assert "balance" in str(comparison)


class Weights(Observer):
    def __init__(self):
        self.by_step = {}

    def level(self, report):
        self.by_step[report.step] = report.weights.flatten()


@pytest.mark.parametrize("name", world.TARGETS)
def test_an_interrupted_run_keeps_its_finished_levels(stored, name, tmp_path):
    """The other levels may come from a later estimator, so the estimate is held only to its interval."""
    folder, seen = shutil.copytree(stored / f"checkpoint-{name}", tmp_path / "checkpoint"), Weights()
    logs = qmmr.load(stored / f"{name}.npz")
    result = qmmr.evaluate(logs, world.TARGETS[name], checkpoint=folder, device="cpu", observers=[seen])
    for level in range(world.CHECKPOINTED_LEVELS):
        path = stored / f"checkpoint-{name}" / f"level-{level}.npz"
        assert (folder / path.name).read_bytes() == path.read_bytes()
        with np.load(path) as saved:
            assert np.allclose(seen.by_step[level], saved["weights"].ravel(), rtol=1e-6)
    assert result.interval[0] <= read(stored / "numbers.json")[name]["estimate"] <= result.interval[1]


def test_an_interrupted_comparison_in_a_fixed_class_ends_with_the_same_numbers(tmp_path):
    folder = shutil.copytree(SECOND / "checkpoint-linear", tmp_path / "checkpoint")
    both = {"balance": world.balance, "uniform": qmmr.policies.Uniform()}
    found = qmmr.compare(qmmr.load(SECOND / "discrete.npz"), both, checkpoint=folder, device="cpu", **world.LINEAR)
    estimates = {name: result.estimate for name, result in found.results.items()}
    assert estimates == pytest.approx(read(SECOND / "numbers.json")["linear"], rel=1e-5)


def test_benchmark_records_still_count(stored, tmp_path, capsys):
    out = shutil.copytree(stored / "benchmark", tmp_path / "out")
    [record] = out.glob("accuracy/records/wpdis/*/*.json")
    before = record.read_bytes()
    benchmark.main(["estimators=[]", f"out={out}", f"hydra.run.dir={tmp_path / 'run'}"])
    table = capsys.readouterr().out
    assert "wpdis" in table
    assert "frozenlake" in table
    assert record.read_bytes() == before


def test_a_runs_configuration_reruns(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(stored / "discrete.npz", "logs.npz")
    train.main(["--config-dir", str(stored), "--config-name", "config", "hydra.run.dir=again"])
    result = qmmr.Result.load("again")
    assert result.horizon == 2
    assert result.interval[0] <= read(stored / "numbers.json")["config"]["estimate"] <= result.interval[1]
