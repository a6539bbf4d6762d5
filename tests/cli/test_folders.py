"""No run replaces another's result unasked, and runs share a fit."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qmmr_torch as qmmr
from qmmr_torch.cli.folders import locked
from qmmr_torch.observers import Observer

BANDIT = ("data.path=bandit.csv", "discriminator=tabular", "solver=exact", "hydra.run.dir=run")
TRAIN = Path(__file__).parents[2] / "scripts" / "train.py"


def files(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_second_run_stops_unless_it_repeats_the_first_or_may_overwrite(programs):
    train = "train", *BANDIT, "baselines=[]"
    programs.run(*train, "policy=uniform")
    before = files("run")
    message = programs.refuse(*train, "policy=mine.policy", "confidence=0.9")
    assert "other settings (policy, confidence)" in message.replace("confidence, policy", "policy, confidence")
    with locked(Path("run"), pytest.fail):
        assert "Another run is writing to run" in programs.refuse(*train, "policy=uniform", "overwrite=true")
    assert {path: text for path, text in files("run").items() if path.name != ".lock"} == before

    assert programs.run(*train, "policy=uniform").err == ""
    assert not list(Path("run").glob("earlier-*"))
    Path("bandit.csv").write_text(Path("bandit.csv").read_text().replace("\n0,0,1,", "\n0,0,7,"))
    assert f"kept in {Path('run/earlier-1')}" in programs.run(*train, "policy=uniform").err
    assert [qmmr.Result.load(each).estimate for each in ("run/earlier-1", "run")] == pytest.approx([3.5, 4.5])

    assert programs.run(*train, "policy=mine.policy", "overwrite=true").err == ""
    assert qmmr.Result.load("run").estimate == pytest.approx(5.125)


def test_a_releases_run_is_repeated_in_its_own_folder(programs):
    stored = Path(__file__).parents[1] / "release" / "fixtures" / "0.2.0"
    Path("run").mkdir()
    Path("logs.npz").write_bytes((stored / "discrete.npz").read_bytes())
    for name in ("config.yaml", "result.json", "weights.npz"):
        Path("run", name).write_bytes((stored / name).read_bytes())
    programs.run("train", "--config-dir", "run", "--config-name", "config", "hydra.run.dir=run")
    assert Path("run/earlier-1/result.json").read_bytes() == (stored / "result.json").read_bytes()


def test_jobs_that_start_at_once_learn_one_fit(programs, monkeypatch):
    logs = qmmr.collect("CartPole-v1", qmmr.policies.Uniform(), episodes=80, horizon=5, seed=0)
    logs.save("logs.npz")
    shared = ["data.path=logs.npz", "policy=uniform", "effort=0.1", "fitted=fit", "baselines=[]", "device=cpu"]
    sweep = "confidence=0.9,0.8", "launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=sweep"
    done = subprocess.run([sys.executable, TRAIN, *shared, *sweep], capture_output=True, text=True, check=True)
    assert sorted(re.findall("^(Saved|Reusing) the fit", done.stderr, re.MULTILINE)) == ["Reusing", "Saved"]
    [estimate] = {json.loads(path.read_text())["estimate"] for path in Path("sweep").glob("*/result.json")}

    class Trained(Observer):
        networks = frozenset()

        def training(self, report):
            Trained.networks |= {report.network}

    monkeypatch.setattr("qmmr_torch.fitting.default_observers", lambda log_dir: [Trained()])
    assert programs.train(*shared)["estimate"] == pytest.approx(estimate)
    assert Trained.networks == {"value network"}
    assert qmmr.Fitted.load("fit", logs).options["effort"] == 0.1
    assert "was made with seed=0. Pass that too" in programs.refuse("train", *shared, "seed=1")
    assert "other episodes" in programs.refuse("train", *shared, "data.path=bandit.csv")
