"""Other libraries' buffers and files, spreadsheets as people keep them, and several logs as one."""

import datetime
import uuid

import gymnasium as gym
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import torch
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.vec_env import DummyVecEnv

import qmmr_torch as qmmr
from qmmr_torch import InputError, load

pytestmark = pytest.mark.filterwarnings("error::qmmr_torch.data.reading.ReadingWarning")


@pytest.mark.parametrize(
    ("algorithm", "name", "shared"),
    [(DQN, "CartPole-v1", False), (DQN, "CartPole-v1", True), (SAC, "Pendulum-v1", False)],
)
def test_a_replay_buffer_holds_the_episodes_that_were_played(algorithm, name, shared):
    recorders = [qmmr.Recorder(gym.make(name, max_episode_steps=20)) for _ in range(2)]
    settings = {"optimize_memory_usage": shared, "replay_buffer_kwargs": {"handle_timeout_termination": not shared}}
    envs = DummyVecEnv([lambda env=env: env for env in recorders])
    agent = algorithm(
        "MlpPolicy", envs, buffer_size=180, learning_starts=999, seed=0, policy_kwargs={"net_arch": []}, **settings
    )
    logs = load(agent.learn(272).replay_buffer, ends=20 if shared else None)
    played = [each.episodes() for each in recorders]
    played = load([each.select(each.offsets > 136 - 90 + shared) for each in played])
    assert logs.lengths.tolist() == played.lengths.tolist()
    assert shared or logs.terminated.tolist() == played.terminated.tolist()
    for field in ("observations", "actions", "rewards"):
        assert np.allclose(getattr(logs, field), getattr(played, field), atol=1e-5)


def test_a_group_for_each_episode(tmp_path):
    with h5py.File(tmp_path / "demos.hdf5", "w") as file:
        file["mask/train"] = [b"demo_1"]
        for index in range(12):
            demo = file.create_group(f"data/demo_{index}")
            demo["obs/arm"], demo["obs/grip"] = np.full((4, 2), index + 0.5), np.ones(4)
            demo["actions"], demo["rewards"], demo["dones"] = np.ones((4, 3)), np.full(4, index), np.arange(4) == 3
    logs = load(tmp_path / "demos.hdf5")
    assert (logs.returns().tolist(), sorted(logs.observations)) == (list(range(0, 48, 4)), ["arm", "grip"])
    assert logs.episode_name(10).startswith("episode 'demo_10'")
    assert load(tmp_path / "demos.hdf5", {"observation": "obs/arm"}).observations.shape == (48, 2)


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_files_of_statistics_programs(tmp_path, suffix):
    frame = pd.DataFrame(
        {"obs_age": [61.5, 0, 99], "obs_ward": ["e", "w", "e"], "action": [1, 0, 1], "reward": [0, 1, 0]}
    )
    path, labels = tmp_path / f"trial.{suffix}", {"action": {0: "wait", 1: "call"}, "reward": {0: "alive", 1: "dead"}}
    labels["obs_age"] = {99: "or older"}
    if suffix == "xpt":
        pyreadstat.write_xport(frame, str(path), file_format_version=5)
    else:
        getattr(pyreadstat, f"write_{suffix}")(frame, str(path), variable_value_labels=labels)
    logs = load(path)
    assert (logs.observations.tolist(), logs.rewards.tolist()) == ([[61.5, 0], [0, 1], [99, 0]], [0, 1, 0])
    assert (logs.actions.tolist(), logs.categories.get("action")) == (
        ([1, 0, 1], None) if suffix == "xpt" else ([0, 1, 0], ["call", "wait"])
    )
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="damaged"):
        load(path)


def test_each_environment_of_a_batched_rollout_has_its_own_episodes():
    states, done = torch.arange(12.0).reshape(3, 4, 1) + 0.5, torch.zeros(3, 4, 1, dtype=torch.bool)
    done[1, 1] = True
    following = {"observation": states + 1, "reward": torch.ones(3, 4, 1), "done": done, "terminated": done}
    logs = load({"observation": states, "action": torch.ones(3, 4, 2), "next": following})
    assert (logs.lengths.tolist(), logs.terminated.tolist()) == ([4, 2, 2, 4], [False, True, False, False])


def test_normalized_actions():
    batch = {"eps_id": [0, 0], "obs": [0.5, 1.5], "actions": [[-1], [0.5]], "rewards": [1, 2], "terminateds": [0, 1]}
    batch["behavior_prob"] = [0.5, 0.5]
    with pytest.warns(qmmr.data.reading.ReadingWarning, match="normalized=True, action_space="):
        load(batch)
    assert load(batch, normalized=False).actions.tolist() == [[-1], [0.5]]
    load(batch, action_space=gym.spaces.Box(-1, 1))
    logs = load(batch, normalized=True, action_space=gym.spaces.Box(0, 8))
    assert (logs.actions.tolist(), logs.behavior_log_prob.exp().tolist()) == ([[0], [6]], pytest.approx([1 / 8] * 2))
    with pytest.raises(InputError, match="needs the actions' bounds"):
        load(batch, normalized=True)


@pytest.mark.parametrize("seed", range(5))
def test_joined_logs_equal_the_logs_of_the_joined_tables(seed, tmp_path):
    random, rows = np.random.default_rng(seed), np.arange(24)
    table = pd.DataFrame({"episode": rows // 2, "obs_x": random.normal(size=24), "obs_n": random.integers(-2, 9, 24)})
    table = table.assign(obs_ward=random.choice([*"abcdefgh", None], 24), action=random.choice(list("uvwxyz"), 24))
    table = table.assign(
        reward=np.where((rows % 6 == 5) & (rows > 9), np.nan, rows), site=random.choice(list("pqrs"), 24)
    )
    settings = {
        "columns": {"covariate": "site", "cluster": "episode", "episode": "episode"},
        "missing": "keep",
        "censored": True,
    }
    table[8:].to_csv(tmp_path / "new.csv", index=False)
    load([load(table[:8], **settings | {"censored": False}), tmp_path / "new.csv"], **settings).save(
        tmp_path / "both.npz"
    )
    joined, whole = load(tmp_path / "both.npz"), load(table, **settings)
    for name in ("categories", "observation_space", "action_space", "covariate_space"):
        assert getattr(joined, name) == getattr(whole, name)
    for name in [
        "observations",
        "actions",
        "rewards",
        "lengths",
        "lost",
        "has_final_state",
        "covariates",
        "clusters",
        "source_rows",
    ]:
        assert np.allclose(getattr(joined, name), getattr(whole, name)), name
    assert np.allclose(joined.final_observations[whole.lost], whole.final_observations[whole.lost])
    assert all(
        torch.equal(joined.final_step[key][whole.lost], own[whole.lost]) for key, own in whole.final_step.items()
    )


def test_logs_that_repeat_or_differ_are_not_joined_in_silence():
    def collected(name, seed):
        return qmmr.collect(name, qmmr.policies.Uniform(), episodes=40, horizon=6, seed=seed)

    old, lake = collected("CartPole-v1", 0), collected("FrozenLake-v1", 0)
    assert len(load([old, collected("CartPole-v1", 1)])) == len(load([lake, collected("FrozenLake-v1", 1)])) == 80
    with pytest.warns(UserWarning, match="40 episodes of logs 2 are in the earlier logs too"):
        load([old, collected("CartPole-v1", 0)])
    with pytest.raises(InputError, match="differ in their observation's shape"):
        load([old, lake])


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path / "logs.xlsx")
    return path / "logs.xlsx"


def test_dates_that_a_spreadsheet_half_converted(tmp_path):
    seen = {day: datetime.datetime(2025, day, 3) if day <= 12 else f"{day}/03/2025" for day in (11, 27, 2, 20)}
    path = workbook(
        tmp_path, [["episode", "seen", "obs", "action", "reward"], *([1, seen[day], day, 0, 1] for day in seen)]
    )
    with pytest.warns(UserWarning, match="swapped days and months"):
        assert load(path, {"time": "seen"}).observations.tolist() == [2, 11, 20, 27]


def test_merged_cells_durations_units_and_totals(tmp_path):
    hours = [datetime.timedelta(hours=26), datetime.time(1, 30), datetime.datetime(1900, 1, 2), datetime.time(0, 0, 5)]
    rows = [["episode", "since", "obs", "action", "reward"], [None, "h:mm", "mmol/L", None, "EUR"]]
    rows += map(
        list, zip(["ann", None, "bo", None], hours, [1.5, 2, 3, 4], [0, 1, 1, 0], ["(0.5)", "2-", 7, 8], strict=True)
    )
    rows += [["Total", None, None, None, 12.5], [None, None, "Mean", None, 3.125]]
    path = workbook(tmp_path, rows, ["A3:A4", "A5:A6"])
    logs = load(path, {"time": "since"})
    assert (logs.lengths.tolist(), logs.rewards.tolist()) == ([2, 2], [8, 7, -2, -0.5])
    assert all(note in logs.describe() for note in ("Row 2 holds units", "Row 7 sums up", "2 cells took the value"))
    rows[1] = [None, None, "-", None, "-"]
    assert load(workbook(tmp_path, rows, ["A3:A4", "A5:A6"]), {"time": "since"}).steps == 4
    waits = load(workbook(tmp_path, [rows[0], *rows[2:6]], ["A2:A3", "A4:A5"]), {"reward": "since"})
    assert waits.rewards.tolist() == [172_800, 5, 93_600, 5400]
    with pytest.raises(InputError, match="row 3, column 'reward': the cell is merged"):
        load(workbook(tmp_path, rows, ["E3:E4"]))


def test_what_the_first_release_read(tmp_path):
    frame = pd.DataFrame({"obs_x": np.linspace(0, 1, 6), "action": [0, 1] * 3, "reward": 5.0, "nextReward": 1.0})
    assert load(frame).rewards.tolist() == [5] * 6
    own = frame.assign(obs_age=pd.cut([9, 40] * 3, [0, 30, 99]), obs_month=pd.PeriodIndex(["2025-01"] * 6, freq="M"))
    for source in (own, pa.table(own)):
        assert load(source).categories == {"obs_age": ["(0, 30]", "(30, 99]"], "obs_month": ["2025-01"]}
    ids = [uuid.UUID(int=2**127 + row // 2) for row in range(6)]
    assert (
        load(
            pa.table(frame).append_column("episode", pa.array([each.bytes for each in ids], pa.uuid()))
        ).lengths.tolist()
        == [2] * 3
    )
    with pytest.warns(UserWarning, match="'action_mask_on' is no mask"):
        load(frame.rename(columns={"action": "action_dose"}).assign(action_mask_on=1))
    assert load(frame.assign(obs_x=["(1)", "(2)"] * 3), {"categorical": "obs_x"}).categories["obs_x"] == ["(1)", "(2)"]
    for folder in ("logs/day=0", "store"):
        (tmp_path / folder).mkdir(parents=True)
        frame.to_parquet(tmp_path / folder / "part-0.parquet")
    (tmp_path / "logs/day=1").symlink_to(tmp_path / "store")
    (tmp_path / "store/up").symlink_to(tmp_path / "logs")
    assert len(load(tmp_path / "logs")) == 12
