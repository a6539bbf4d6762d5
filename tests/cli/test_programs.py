"""The three programs, from the command to the files."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import qmmr_torch as qmmr
from qmmr_torch.baselines import BASELINES
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.results.rounding import digits, span

BANDIT = ("data.path=bandit.csv", "discriminator=tabular", "solver=exact")
SCRIPTS = Path(__file__).parents[2] / "scripts"


def printed(label, text):
    return float(re.search(rf"{label}: +(\S+)", text)[1].rstrip("."))


def answers(found):
    """The block after the names."""
    return str(found).split("\n\n")[1]


def test_demo_is_evaluate_on_collected_cartpole_episodes(programs):
    output = programs.run("train", "data.episodes=200", "horizon=25", "seed=3", "rollouts=100")
    task = make_task("cartpole")
    episodes = qmmr.collect("CartPole-v1", task.behavior, episodes=200, horizon=25, seed=3)
    expected = qmmr.evaluate(episodes, task.target, seed=3)
    [folder] = Path("outputs/train").iterdir()

    assert output.err == ""
    assert output.out.startswith("Policy: the cartpole demo's target\nLogs:   CartPole-v1\n        200 episodes of ")
    assert answers(expected) in output.out
    assert torch.equal(qmmr.Result.load(folder).weights, expected.weights)
    assert {"estimate", "interval", "reliable", "warnings", "bound"} <= json.loads(
        (folder / "result.json").read_text()
    ).keys()
    truth = qmmr.collect("CartPole-v1", task.target, episodes=4000, horizon=25).returns().mean().item()
    assert printed("True value", output.out) == pytest.approx(truth, abs=0.15)
    assert printed("Logging policy", output.out) == pytest.approx(episodes.returns().mean().item(), abs=0.06)
    program, *arguments = shlex.split(output.out.split("Curves: ")[1])
    assert (Path(program).name, arguments) == ("tensorboard", ["--logdir", str(folder)])
    tags = " ".join(EventAccumulator(str(folder)).Reload().Tags()["scalars"])
    assert "matching_loss" in tags
    assert "second_moment" in tags
    shown, folded = re.sub(r"\s*<[^>]*>\s*", " ", (folder / "report.html").read_text()).split("All settings")
    assert "self-normalized per-decision IS" in shown
    assert shown.split()[-8:] == ["data.episodes", "200", "horizon", "25", "seed", "3", "rollouts", "100"]
    assert "data.demo" in folded
    assert "data.columns" not in folded


def test_saved_settings_repeat_the_run(programs):
    first = programs.train("data.episodes=40", "horizon=12", "seed=5", "discount=0.9", "rollouts=0", "effort=0.1")
    programs.run("train", "--config-dir", "run", "--config-name", "config", "hydra.run.dir=again")
    assert json.loads(Path("again/result.json").read_text())["estimate"] == first["estimate"]


@pytest.mark.parametrize(
    ("demo", "name"),
    [
        ("cartpole", "CartPole-v1"),
        ("pendulum", "Pendulum-v1"),
        ("frozenlake", "FrozenLake-v1"),
        ("acrobot", "Acrobot-v1"),
    ],
)
def test_collect_logs_each_demo(programs, demo, name):
    programs.run("collect", f"data={demo}", "data.episodes=4", "seed=2", "output=logs.npz")
    task = make_task(demo)
    expected = qmmr.collect(name, task.behavior, episodes=4, horizon=task.horizon, seed=2)
    assert torch.equal(qmmr.load("logs.npz").observations, expected.observations)


def test_collect_holds_episodes_out(programs):
    programs.run("collect", "data.path=bandit.csv", "split=0.25", "output=logs.npz")
    assert [len(qmmr.load(f"logs-{part}.npz")) for part in ("train", "held-out")] == [30, 90]


def test_a_file_inherits_nothing_from_the_demo(programs):
    programs.run("collect", "data.env=MountainCar-v0", "data.episodes=5", "data.horizon=103", "output=car.npz")
    arguments = "data.path=car.npz data.mmap=true policy=uniform discriminator.trained_units=0 discriminator.units=16"
    output = programs.run("train", *arguments.split(), "baselines=[]", "hydra.run.dir=run")
    assert qmmr.Result.load("run").horizon == 103
    assert "True value" not in output.out


def test_any_environment_gives_its_discounted_true_value(programs):
    env = "data.env={_target_:gymnasium.make,id:MountainCar-v0}"
    arguments = "data=gymnasium data.episodes=20 horizon=3 discount=0.5 rollouts=5 behavior=uniform policy=uniform"
    assert printed("True value", programs.run("train", *arguments.split(), env).out) == -1.75


def test_a_users_environment_in_the_current_folder(programs):
    Path("lakes.py").write_text(
        "import gymnasium\n"
        "gymnasium.register('Pond-v0', 'gymnasium.envs.toy_text:FrozenLakeEnv', kwargs={'desc': ['SG']})\n"
    )
    programs.run("collect", "data.env=lakes:Pond-v0", "data.episodes=10", "output=pond.npz")
    del gym.registry["Pond-v0"]
    assert qmmr.load("pond.npz").returns().tolist() == [1] * 10


def test_reading_options_reach_load(programs):
    rows = ["id;город;item;gain", "1;Омск;1;1,500", "1;Омск;2;2,500", "2;Уфа;2;0,250"]
    Path("shop.csv").write_text("\n".join(rows), encoding="cp1251")
    columns = "data.columns={episode:id,observation:['город'],action:item,reward:gain}"
    options = "data.encoding=cp1251", "data.decimal=','", "data.ends=2", "data.action_space={n:3,start:1}"
    programs.run("collect", "data=file", "data.path=shop.csv", columns, *options, "output=shop.npz")
    episodes = qmmr.load("shop.npz")
    assert episodes.returns().tolist() == [4, 0.25]
    assert episodes.terminated.tolist() == [False, True]
    assert episodes.categories["город"] == ["Омск", "Уфа"]
    assert (episodes.action_space.counts, episodes.action_space.starts) == ((3,), (1,))


def test_checkpoint_is_passed_on(programs):
    arguments = *BANDIT, "policy=uniform", "checkpoint=saved"
    first, again = (programs.run("train", *arguments, "hydra.run.dir=run").out for _ in range(2))
    assert again == f"Resumed from the checkpoint saved, which had 1 step.\n\n{first}"
    assert "checkpoint" in programs.refuse("train", *arguments, "discount=0.5")


def test_failures_beside_the_estimate_lose_nothing(programs, monkeypatch):
    monkeypatch.setitem(BASELINES, "broken", lambda *arguments, **options: 1 / 0)
    arguments = "policy=per_row", "data.env=NoSuch-v0", "baselines=[broken,pdis,on_policy]", "hydra.run.dir=run"
    output = programs.run("train", *BANDIT, *arguments)
    assert [line.split(" is left out")[0] for line in output.err.splitlines()] == [
        "warning: The true value of the policy",
        "warning: The baseline broken",
    ]
    assert qmmr.Result.load("run").estimate == pytest.approx(3.625)
    assert Path("run/report.html").is_file()


def test_compare_ranks_the_users_policies(programs):
    policies = "+policies.mine=mine.policy +policies.random=uniform +policy@policies.first=factory"
    factory = "policies.first._target_=mine.always", "+policies.first.action=0"
    output = programs.run("compare", *BANDIT, *policies.split(), *factory, "hydra.run.dir=run")
    mine = sys.modules["mine"]
    named = {"mine": mine.policy, "random": qmmr.policies.Uniform(), "first": mine.always(0)}
    expected = qmmr.compare(qmmr.load("bandit.csv"), named, discriminator=qmmr.Tabular(), solver=qmmr.Exact())
    assert expected.ranking == ["mine", "random", "first"]
    assert answers(expected) in output.out
    assert Path("run/report.html").is_file()
    assert qmmr.Comparison.load("run").ranking == expected.ranking


def test_compare_demo(programs):
    output = programs.run("compare", "data.episodes=60", "horizon=25", "rollouts=400", "effort=0.1")
    assert printed("True value of target", output.out) > printed("True value of behavior", output.out)
    assert "True value of noisy target" in output.out


@pytest.mark.parametrize("name", ["collect", "train", "compare"])
def test_help_shows_usage_without_importing_torch(name, tmp_path):
    command = [sys.executable, "-X", "importtime", SCRIPTS / f"{name}.py", "--help"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert f"qmmr-{name} data.path=logs.csv" in done.stdout
    assert len(done.stdout.splitlines()) < 40
    assert not {"torch", "numpy", "gymnasium"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert not list(tmp_path.iterdir())


def test_signals_are_columns_of_the_table_in_any_row_order(programs):
    rows = [(index // 2, 1 - index % 2, index // 4 % 2, index // 8 % 2) for index in range(160)]
    lines = [f"{episode},{step},{state},{action},{action},{10 * step + state}" for episode, step, state, action in rows]
    Path("logs.csv").write_text("\n".join(["episode,step,observation,action,reward,cost", *lines]))
    logs = ("data.path=logs.csv", "data.ends=terminated", "policy=uniform", *BANDIT[1:])
    stored = programs.train(*logs, "discount=0.5", "signals=[cost,observation,action]", "distribution=true")
    estimates = {name: each["estimate"] for name, each in stored["signals"].items()}
    assert estimates == pytest.approx({"cost": 5.75, "observation": 0.75, "action": 0.75})
    assert stored["distribution"]["logged_returns"] == [0, 1.5]
    assert "no column 'price'" in programs.refuse("train", *logs, "signals=price")


def test_the_settings_of_a_decision_reach_the_result(programs):
    lines = [f"{index % 2},{index // 2 % 2},{int(index % 7 < 2 + 3 * (index // 2 % 2))}" for index in range(280)]
    Path("risks.csv").write_text("\n".join(["obs_ward,action,reward", *lines]))
    Path("wards.py").write_text("import qmmr_torch as qmmr\nwait = qmmr.policies.Named(lambda columns: 0)\n")
    logs = "data.path=risks.csv", *BANDIT[1:], "minimize=true", "return_range=[0,1]", "baselines=[]"
    programs.run("train", *logs, "policy=uniform", "hydra.run.dir=first")
    asked = "by=obs_ward", "sensitivity.outcome=0.02", "episodes_for=0.01", "minus=first", "hydra.run.dir=second"
    output = programs.run("train", *logs, "policy=wards.wait", *asked)
    first, second = map(qmmr.Result.load, ("first", "second"))
    assert output.err == ""
    assert (second.minimize, second.settings["return_range"]) == (True, [0, 1])
    assert [group.estimate for group in second.groups.values()] == pytest.approx([2 / 7] * 2)
    assert span(second.sensitivity(0.02, 0.02).gain_interval) in output.out
    assert f"about {digits(second.episodes_for(0.01), 2)}" in output.out
    assert span((second - first).interval) in output.out.split("Minus ")[1]
