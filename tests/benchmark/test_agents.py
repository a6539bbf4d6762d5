"""The trained-agent benchmark, with untrained agents in the public repository's layout."""

import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import TRPO
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import A2C, DQN, PPO, SAC

from qmmr_torch import InputError, load
from qmmr_torch.baselines import on_policy
from qmmr_torch.benchmark import agent_scores
from qmmr_torch.benchmark.records import Folder, Outcome, Record
from qmmr_torch.benchmark.tasks import trained
from qmmr_torch.cli.benchmark import main
from qmmr_torch.data.spaces import Space
from qmmr_torch.policies.protocol import as_policy
from tests.benchmark.markdown import cells

pytestmark = pytest.mark.filterwarnings("ignore:Path .* does not exist", "ignore:builtin type")

ALGORITHMS = {"dqn": DQN, "ppo": PPO, "a2c": A2C, "trpo": TRPO}


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """The agent in place k always takes action k."""
    folder = tmp_path_factory.mktemp("clone")
    for action, (name, algorithm) in enumerate(ALGORITHMS.items()):
        model = algorithm("MlpPolicy", "LunarLander-v3", **({"buffer_size": 1} if name == "dqn" else {}))
        (model.q_net.q_net[-1] if name == "dqn" else model.policy.action_net).bias.data[action] = 1000
        model.save(folder / name / "LunarLander-v2_1" / "LunarLander-v2.zip")
    return folder


def test_scores_by_hand():
    truths = {"hopper": {"a": (100.0, 1.0), "b": (50.0, 0.0)}, "lunarlander": {"a": (10.0, 0.0), "b": (0.0, 0.0)}}
    outcomes = {
        "hopper-single": {"a": Outcome(105, (101.5, 111.5), reliable=True), "b": Outcome(35, (25, 45), reliable=True)},
        "lunarlander-mixed": {"a": Outcome(14, (11, 17), reliable=False)},
    }
    records = [Record(task, 1, "e", 0, each, None, 0, 0, "") for task, each in outcomes.items()]
    found = agent_scores.evaluations(records, truths)
    assert agent_scores.score(found, list(truths)) == agent_scores.Score(
        pytest.approx({"hopper": 0.2, "lunarlander": 0.4}), pytest.approx(0.3), 3, 2, 1, 0.2
    )
    assert math.isnan(agent_scores.score(found, ["hopper", "halfcheetah"]).mean)


def test_a_run_stores_its_logs_and_scores_six_evaluations(clone, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shared = ["mode=agents", f"agents='{clone}'", "out=.", "tasks=lunarlander", "episodes=6", "rollouts=2", "seeds=1"]
    main([*shared, "prepare=true"])
    folder, logs = Folder(tmp_path / "agents"), load("agents/logs/lunarlander-mixed-n6-seed0.npz")
    assert not folder.current()
    assert [logs.select(episode).actions.mode().values.item() for episode in range(6)] == [0, 1, 2, 3, 0, 1]
    assert logs.behavior_log_prob.exp().unique().tolist() == pytest.approx([0.075, 0.775])

    monkeypatch.delattr(trained, "collect")  # all that needs a simulator is stored
    main([*shared, "estimators=on_policy"])
    errors, values = [], []
    for record in folder.records():
        own = load(f"agents/logs/{record.task}-n6-seed0.npz")
        for name, outcome in record.outcomes.items():
            assert outcome.estimate == on_policy(own, None, horizon=200, discount=0.99).estimate
            values.append(folder.truth("lunarlander", name)[0])
            errors.append(abs(outcome.estimate - values[-1]))
    score, _, _, evaluations = cells(capsys.readouterr().out.split("## True values")[0], "on_policy")[3:7]
    assert float(score.strip("%")) == pytest.approx(100 * np.mean(errors) / np.ptp(values), abs=0.5)
    assert evaluations == "6 of 24"


def test_real_actions_get_normal_noise_and_are_logged_clipped(tmp_path):
    model = SAC("MlpPolicy", "Hopper-v5", buffer_size=1, policy_kwargs={"net_arch": [4]})
    model.actor.mu.weight.data *= 0
    model.actor.mu.bias.data = torch.tensor([0.0, 0.0, 20.0])
    model.save(tmp_path / "sac" / "Hopper-v3_1" / "Hopper-v3.zip")
    task = trained.TrainedTask(trained.Environment("Hopper-v5", "Hopper-v3", "mujoco", ("sac",)), tmp_path)
    actions = task.logs("single", seed=0, episodes=8).actions
    assert actions[:, :2].std() == pytest.approx(0.3, abs=0.04) and actions.max() == 1
    assert (actions[:, 2] == 1).float().mean() == pytest.approx(0.5, abs=0.12)
    with pytest.raises(InputError, match=r"ppo.*is missing"):
        trained.TrainedTask(trained.ENVIRONMENTS["hopper"], tmp_path).targets("mixed")


def test_an_agent_with_a_time_feature_acts_as_in_that_wrapper_s_test_mode(tmp_path):
    wrapped = TimeFeatureWrapper(gym.make("Hopper-v5"), test_mode=True)
    model, folder = PPO("MlpPolicy", wrapped, seed=0), tmp_path / "ppo" / "Hopper-v3_1"
    model.save(folder / "Hopper-v3.zip")
    (folder / "Hopper-v3").mkdir()
    (folder / "Hopper-v3" / "config.yml").write_text("env_wrapper: sb3_contrib.common.wrappers.TimeFeatureWrapper")
    task = trained.TrainedTask(trained.Environment("Hopper-v5", "Hopper-v3", "mujoco", ("ppo",)), tmp_path)
    seen = wrapped.reset(seed=0)[0][None]
    policy = as_policy(task.agents["ppo"], Space((11,)), Space((3,)))
    expected = model.predict(seen, deterministic=True)[0]
    np.testing.assert_allclose(policy(torch.from_numpy(seen[:, :-1])).mode, expected, atol=1e-7)
