import json
import shutil
from dataclasses import replace

import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.estimator.checkpoints import saved_levels
from qmmr_torch.networks import training
from tests.evaluation.worlds import LEARNED, SMALL, Watch, leaning, walk_logs


def at_level(step):
    return Watch(lambda report: getattr(report, "step", None) == step)


def in_training(network):
    return Watch(lambda report: getattr(report, "network", None) == network and 2 * report.update > report.updates)


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoint")
    with pytest.raises(KeyboardInterrupt):
        qmmr.evaluate(walk_logs(150), leaning(0.7), discriminator=SMALL, checkpoint=folder, observers=[at_level(2)])
    return folder


@pytest.fixture
def folder(interrupted, tmp_path):
    return shutil.copytree(interrupted, tmp_path / "checkpoint")


@pytest.mark.parametrize("stationary", [False, True])
def test_no_work_is_lost_in_the_middle_of_a_networks_training_or_of_the_levels(stationary, tmp_path, monkeypatch):
    def run(watch, **settings):
        return qmmr.evaluate(
            walk_logs(150, 3), leaning(0.7), **LEARNED, stationary=stationary, observers=[watch], **settings
        )

    def progress(*watches):
        return [(each.network, each.update, float(each.held_out_loss)) for watch in watches for each in watch.updates]

    monkeypatch.setattr(training, "_SAVING_PERIOD", 0)
    stops, last, unbroken = [in_training("dynamics model"), in_training("value network"), at_level(1)], Watch(), Watch()
    for watch in stops:
        with pytest.raises(KeyboardInterrupt):
            run(watch, checkpoint=tmp_path)
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("level-*")}
    resumed, whole = run(last, checkpoint=tmp_path), run(unbroken)
    assert progress(*stops) == progress(unbroken)
    assert not last.updates
    assert [path.stat().st_mtime_ns == time for path, time in saved.items()] == [True, True]
    assert torch.equal(resumed.weights, whole.weights)
    assert resumed.interval == whole.interval
    [model, *_] = sorted(tmp_path.glob("network-*"))
    model.write_text("torn")
    with pytest.raises(qmmr.InputError, match=f"{model.name} is damaged"):
        run(Watch(), checkpoint=tmp_path)


def test_an_interrupted_run_resumes_to_the_same_result(folder):
    saved = {path: path.stat().st_mtime_ns for path in folder.glob("level-*")}
    assert len(saved) == 3 == saved_levels(folder)
    resumed = qmmr.evaluate(walk_logs(150), leaning(0.7), discriminator=SMALL, checkpoint=folder)
    whole = qmmr.evaluate(walk_logs(150), leaning(0.7), discriminator=SMALL)
    assert torch.equal(resumed.weights, whole.weights)
    assert (resumed.interval, resumed.bound) == (whole.interval, whole.bound)
    assert all(path.stat().st_mtime_ns == time for path, time in saved.items())


def test_version_1_resumes_without_a_value_network_however_often(folder):
    manifest = json.loads((folder / "run.json").read_text())
    del manifest["run"]["history"]
    manifest["run"]["discriminator"] = "Neural(units=48, trained_units=6, training_steps=2, body=None)"
    (folder / "run.json").write_text(json.dumps(manifest | {"version": 1}))
    whole = qmmr.evaluate(walk_logs(150), leaning(0.7), discriminator=SMALL)
    for _ in range(2):
        resumed = qmmr.evaluate(walk_logs(150), leaning(0.7), discriminator=qmmr.Neural(48, 6, 2), checkpoint=folder)
        assert "value_network=False" in resumed.settings["discriminator"]
        assert torch.equal(resumed.weights, whole.weights)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"episodes": walk_logs(150, seed=1)}, "other data"),
        ({"policy": leaning(0.6)}, "another policy"),
        ({"discount": 0.5}, "other discount"),
        ({"seed": 1}, "other seed"),
        ({"history": 1}, "history"),
        ({"stationary": True}, "stationary"),
        ({"episodes": replace(walk_logs(150), weights=torch.linspace(1, 2, 150).double())}, "other data"),
        ({"solver": qmmr.ProjectedGradient(steps=2)}, "other solver"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(folder, change, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(qmmr.InputError, match=message):
        qmmr.evaluate(
            **{"episodes": walk_logs(150), "policy": leaning(0.7), "discriminator": SMALL} | change, checkpoint=folder
        )
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("level-1.npz", "torn", "level-1.npz is damaged"),
        ("run.json", "[]", "not a checkpoint"),
        ("run.json", json.dumps({"version": 99, "run": {}, "choice": None}), "format version 99"),
    ],
)
def test_a_damaged_checkpoint_is_named(folder, name, content, message):
    (folder / name).write_text(content)
    with pytest.raises(qmmr.InputError, match=message):
        qmmr.evaluate(walk_logs(150), leaning(0.7), discriminator=SMALL, checkpoint=folder)
