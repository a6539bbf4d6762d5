"""Bad input is one message and exit status 2, alone or in a sweep, on any launcher."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qmmr_torch as qmmr

BANDIT = "data.path=bandit.csv discriminator=tabular solver=exact policy=uniform baselines=[]"
SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train horizen=3", "There is no such setting: --cfg job lists them. Try: qmmr-train horizon=3"),
        ("train policy.object=mine.policy", "Try: qmmr-train policy=python policy.object=mine.policy"),
        ("compare policies.a=uniform", "Try: qmmr-compare +policies.a=uniform"),
        (f"train {BANDIT} sensitivity.action=1", "must be a share"),
        (f"train {BANDIT} sensitivity=0.05", "sensitivity"),
        (f"train {BANDIT} episodes_for=[1,0]", "half-width above 0"),
        (f"train {BANDIT} minus=absent", "absent"),
        (f"train {BANDIT} effort=0", "effort must be"),
        (f"train {BANDIT} return_range=3", "return_range must be"),
        ("train data.path=bandit.csv policy=uniform fitted=bandit.csv", "is a file"),
        ("train horizon", "Write key=value"),
        ("train data.path=a=b.csv", "two pairs of quotes"),
        ("train seed=1,2", "add --multirun"),
        ("train policy=greedy", "Available options in 'policy': d3rlpy demo"),
        ("train policy=sb3", "policy.model is required"),
        ("train seed=${nothing}", "'nothing' not found"),
        ("train data.path=bandit.csv", "Say which policy to evaluate"),
        ("train data.env=Taxi-v4", "Say which policy to evaluate"),
        ("train data.path=absent.csv policy=uniform", "absent.csv: No such file"),
        ("train data.ends=200", "data.ends says how to read a file"),
        ("train data.demo=chess", "choose a demo"),
        ("train policy=python policy.object=mine.absent", "policy.object=mine.absent"),
        ("train policy=python policy.object=mine.py", "no import path"),
        ("train policy=factory policy._target_=mine.always", "missing 1 required positional argument"),
        ("train policy=factory policy._target_=absent.make", "absent.make"),
        ("train discriminator=linear discriminator.features=absent.f", "discriminator.features=absent.f"),
        ("train solver.budget=-1", "budget must be"),
        ("train baselines=[magic]", "on_policy"),
        ("train rollouts=-1", "rollouts must be"),
        ("train ~solver", "~solver removes a setting"),
        ("train policy.epsilon_greedy=2", "epsilon must be"),
        (f"train {BANDIT} discount=2", "discount must be"),
        (f"train {BANDIT} reward_range=3", "reward_range"),
        (f"train {BANDIT} data.horizon=3", "use horizon="),
        (f"train {BANDIT} data.columns=3", "data.columns must"),
        (f"train {BANDIT} data.action_space=many", "data.action_space=many is no space"),
        (f"train {BANDIT} hydra.run.dir=bandit.csv/run", "Not a directory"),
        ("compare data.path=bandit.csv", "Say which policies"),
        ("compare +policies.a.model=a.zip", "Add policy@policies.a=OPTION"),
        ("collect data.env=Taxi-v99", "Cannot make the environment"),
        ("collect output=bandit.csv", "must end in .npz"),
        ("collect data.path=a.npz output=./a.npz", "would replace"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(programs, command, message):
    assert message in programs.refuse(*command.split())
    assert not list(Path().glob("outputs/*/*"))


def test_a_failed_run_leaves_an_earlier_one_as_it_was(programs):
    programs.train(*BANDIT.split())
    before = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    failing = "policy=function policy.function=mine.last policy.returns=logits hydra.run.dir=run overwrite=true"
    programs.refuse("train", "data.path=bandit.csv", *failing.split())
    assert {path: path.read_bytes() for path in before} == before


def test_the_answer_is_printed_though_no_file_can_grow(programs):
    resource = pytest.importorskip("resource")
    programs.train(*BANDIT.split())  # which also imports all that a run needs
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        with pytest.raises(SystemExit, match="2"):
            programs.run("train", *BANDIT.split(), "hydra.run.dir=full")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    output = programs.capsys.readouterr()
    assert "Estimated value: 3.5" in output.out
    assert "The answer was printed, but the run's files are incomplete." in output.err


@pytest.mark.parametrize("name", ["collect", "inspect", "train", "compare", "benchmark"])
def test_version(programs, name):
    assert programs.run(name, "--version").out == f"{qmmr.__version__}\n"


def test_a_sweep_finishes_its_other_jobs(programs):
    arguments = *BANDIT.split(), "--multirun", "confidence=0.9,2,0.8", "hydra.sweep.dir=sweep"
    with pytest.raises(SystemExit, match="2"):
        programs.run("train", *arguments)
    output = programs.capsys.readouterr()
    assert "error: job 1 (" in output.err
    table = [line.split()[:3] for line in output.out.split("All jobs of the sweep:\n")[1].splitlines()[1:]]
    assert [row[:2] for row in table] == [["0", "confidence=0.9"], ["1", "confidence=2"], ["2", "confidence=0.8"]]
    assert (float(table[0][2]), table[1][2]) == (3.5, "failed")
    assert not list(Path("sweep").glob(".*"))
    assert sorted(path.parent.name for path in Path("sweep").glob("*/result.json")) == ["0", "2"]


def test_a_launcher_runs_jobs_in_other_processes(programs):
    arguments = f"{BANDIT} policy=python policy.object=mine.policy,mine.absent hydra.sweep.dir=sweep launcher=local"
    command = [sys.executable, SCRIPTS / "train.py", *arguments.replace("policy=uniform", "").split()]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    [message] = done.stderr.splitlines()
    assert message.startswith("qmmr-train: error: job 1 (")
    assert "Cannot import policy.object=mine.absent" in message
    assert done.stdout.split()[-2:] == ["policy.object=mine.absent", "failed"]
    assert json.loads(Path("sweep/0/result.json").read_text())["estimate"] == pytest.approx(3.625)


@pytest.mark.skipif(shutil.which("srun") is not None, reason="it would submit a job")
def test_slurm_launcher_says_when_there_is_no_cluster(programs):
    assert "slurm cluster" in programs.refuse("train", "launcher=slurm")


def test_full_error_gives_the_traceback(programs, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(ValueError, match="absent"):
        programs.run("train", "data.path=absent.csv", "policy=uniform")
    assert os.environ["HYDRA_FULL_ERROR"] == "1"
