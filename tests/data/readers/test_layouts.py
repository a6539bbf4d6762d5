"""The layouts of RLlib, RLDS, TorchRL and D4RL, with no mapping."""

import base64
import json
import os
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from gymnasium import spaces

from qmmr_torch.data.loading import load
from qmmr_torch.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::qmmr_torch.data.reading.ReadingWarning")

LENGTHS = np.array([3, 1, 4, 2, 5])
EPISODE = np.repeat(np.arange(5), LENGTHS)
STEP = np.concatenate([np.arange(length) for length in LENGTHS])
LAST = np.append(np.diff(EPISODE) > 0, True)
TERMINAL = LAST & (EPISODE != 2)
STATES = np.column_stack([EPISODE + 0.5, STEP / 4]).astype(np.float32)
FOLLOWING = STATES + np.float32([0, 0.25])
ACTIONS, REWARDS = np.arange(15) % 3, np.arange(15.0) + 1
RLLIB = {
    "eps_id": 7 * 10**17 + EPISODE,
    "t": STEP,
    "obs": STATES,
    "new_obs": FOLLOWING,
    "actions": ACTIONS,
    "rewards": REWARDS,
    "prev_rewards": REWARDS - 1,
    "terminateds": TERMINAL,
    "truncateds": LAST & ~TERMINAL,
    "action_dist_inputs": np.zeros((15, 3)),
    "unroll_id": np.arange(15) // 4,
    "weights": np.ones(15),
}


def assert_is_the_logs(logs):
    assert logs.lengths.tolist() == LENGTHS.tolist()
    assert logs.terminated.tolist() == TERMINAL[LAST].tolist()
    assert logs.observations.tolist() == STATES.tolist()
    assert logs.final_observations.tolist() == FOLLOWING[LAST].tolist()
    assert (logs.actions.tolist(), logs.action_space.choices) == (ACTIONS.tolist(), 3)
    assert logs.rewards.tolist() == REWARDS.tolist()


def packed(value, protocol=5):
    return base64.b64encode(pa.compress(pickle.dumps(value, protocol), "lz4", asbytes=True)).decode()


def batches(arrays, size, write=lambda name, values: values.tolist()):
    parts = ({name: write(name, arrays[name][first : first + size]) for name in arrays} for first in range(0, 15, size))
    return [json.dumps({"type": "SampleBatch"} | part) + "\n" for part in parts]


@pytest.mark.parametrize("size", [1, 2, 4, 15])
def test_rllib_batches_of_any_size(tmp_path, size):
    (path := tmp_path / "output.json").write_text("".join(batches(RLLIB, size)))
    assert_is_the_logs(load(path))
    for dropped in (["eps_id"], ["eps_id", "t"]):
        path.write_text("".join(batches({name: RLLIB[name] for name in RLLIB if name not in dropped}, size)))
        assert_is_the_logs(load(path))


@pytest.mark.parametrize("protocol", [4, 5])
def test_rllib_compressed_columns_in_a_folder_and_in_parquet(tmp_path, protocol):
    lines = batches(RLLIB, 4, lambda name, values: packed(values, protocol) if "obs" in name else values.tolist())
    (tmp_path / "out").mkdir()
    for number, line in enumerate(lines, 8):
        (tmp_path / "out" / f"output_worker-1_{number}.json").write_text(line)
    assert_is_the_logs(load(tmp_path / "out"))
    for write in (list, lambda row: packed(row, protocol)):
        columns = {name: [*map(write, values)] if values.ndim > 1 else values for name, values in RLLIB.items()}
        pd.DataFrame(columns).to_parquet(tmp_path / "steps.parquet")
        assert_is_the_logs(load(tmp_path / "steps.parquet"))


def test_a_compressed_column_runs_no_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    for value in (MakesAFolder(), np.array([MakesAFolder()]), np.array([1], object)):
        (tmp_path / "out.json").write_text(json.dumps({"obs": packed(value), "actions": [0], "rewards": [0]}))
        with pytest.raises(InputError, match=r"output_compress_columns=\[\]"):
            load(tmp_path / "out.json")
    assert not (tmp_path / "made").exists()


def test_batches_that_nothing_proves_give_a_warning(tmp_path):
    arrays = {"obs": STATES, "actions": ACTIONS, "rewards": REWARDS, "dones": np.arange(15) % 6 == 5}
    (path := tmp_path / "out.json").write_text("".join(batches(arrays, 3)))
    with pytest.warns(UserWarning, match="If they are batches"):
        load(path)
    assert len(load(path, ends="truncated")) == 5


def rlds_episodes(filler):
    def step(state, action, reward, first, last=False, terminal=False):
        flags = {"is_first": bool(first), "is_last": last, "is_terminal": bool(terminal), "discount": 1.0 - terminal}
        return {"observation": state.tolist(), "action": action, "reward": reward} | flags

    episodes = []
    for rows in np.split(np.arange(15), LENGTHS.cumsum()[:-1]):
        steps = [step(STATES[row], int(ACTIONS[row]), REWARDS[row], not STEP[row]) for row in rows]
        episodes.append([*steps, step(FOLLOWING[rows[-1]], filler, filler, False, True, TERMINAL[rows[-1]])])
    return episodes


@pytest.mark.parametrize("filler", [0, -1, None])
def test_the_last_row_of_rlds_is_the_final_observation(filler):
    episodes = rlds_episodes(filler)
    rows = [step for steps in episodes for step in steps]
    for source in (
        rows,
        pd.DataFrame(rows),
        [{"episode_id": index, "steps": each} for index, each in enumerate(episodes)],
    ):
        assert_is_the_logs(load(source))
    assert load(rows).source_rows[:5].tolist() == [0, 1, 2, 4, 6]


def test_last_rows_that_may_be_steps_are_kept_with_a_warning():
    frame = pd.DataFrame([step for steps in rlds_episodes(0) for step in steps])
    frame["reward"] = frame.is_terminal * 1.0
    with pytest.warns(UserWarning, match="'final_row': 'is_last'"):
        assert load(frame).returns().sum() == 4
    assert [load(frame, {"final_row": name}).steps for name in (None, "is_last")] == [20, 15]


def test_torchrl_nested_flattened_and_padded():
    def column(values):
        return torch.tensor(values)[:, None]

    after = {"reward": REWARDS, "done": LAST, "terminated": TERMINAL, "truncated": LAST & ~TERMINAL}
    after = {name: column(values) for name, values in after.items()} | {"observation": torch.tensor(FOLLOWING)}
    before = {name: column(np.zeros(15, bool)) for name in ("done", "terminated", "truncated")}
    before |= {"observation": torch.tensor(STATES), "action": torch.eye(3)[ACTIONS].long(), "step_count": column(STEP)}
    assert_is_the_logs(load(before | {"next": after}))
    flat = before | {("next", name): values for name, values in after.items()}
    assert_is_the_logs(load(flat | {("collector", "traj_ids"): torch.tensor(EPISODE)}))
    named = before | {f"next.{name}": values for name, values in after.items()}
    assert_is_the_logs(load(pd.DataFrame({name: values.squeeze(1).tolist() for name, values in named.items()})))
    padded = {name: torch.cat([values, torch.zeros_like(values[:4])]) for name, values in named.items()}
    assert_is_the_logs(load(padded | {"collector.mask": torch.arange(19) < 15}))


def test_terminals_that_repeat_until_a_time_out():
    goal = (np.arange(10) >= np.array([4, 10, 6, 3, 10, 7])[:, None]).ravel()
    arrays = {"observations": np.arange(60.0), "actions": np.zeros(60), "rewards": goal, "terminals": goal}
    arrays["timeouts"] = np.arange(60) % 10 == 9
    with pytest.warns(UserWarning, match="antmaze"):
        load(arrays)
    logs = load(arrays, ends="first_terminal")
    assert (logs.lengths.tolist(), logs.returns().tolist()) == ([5, 10, 7, 4, 10, 8], [1, 0, 1, 1, 0, 1])
    assert load(arrays, {"terminated": None}).lengths.tolist() == [10] * 6


def test_one_hot_actions_and_masks():
    arrays = {"obs": STATES, "action": np.eye(3)[ACTIONS], "reward": REWARDS}
    assert load(arrays).actions.tolist() == ACTIONS.tolist()
    assert load(arrays, action_space=spaces.Discrete(3, start=1)).actions.tolist() == (ACTIONS + 1).tolist()
    assert load(arrays, action_space=spaces.MultiBinary(3)).actions.shape == (15, 3)
    masks = np.eye(3)[ACTIONS] + np.eye(3)[(ACTIONS + 1) % 3]
    assert load(arrays | {"action_mask": masks}).select([1]).action_masks.tolist() == [[False, True, True]]
    assert load(arrays | {"action_mask": masks[:, :2]}).action_masks is None
    with pytest.raises(InputError, match="one entry for each discrete action"):
        load(arrays | {"legal": masks[:, :2]}, {"action_mask": "legal"})
