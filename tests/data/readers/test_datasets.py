import json
from collections import deque, namedtuple

import gymnasium as gym
import h5py
import minari
import numpy as np
import pytest
import torch
from minari.data_collector import EpisodeBuffer

from qmmr_torch.data.loading import load
from qmmr_torch.data.recording import Recorder
from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*is set to None", "ignore:.*env_spec")

FLAT = {
    "observations": np.arange(12, dtype=np.float32).reshape(6, 2),
    "actions": np.array([0, 1, 2, 0, 1, 0]),
    "rewards": np.float32([1, 2, 3, 4, 5, 6]),
    "terminals": np.array([0, 1, 0, 0, 0, 0], bool),
    "timeouts": np.array([0, 0, 0, 0, 1, 0], bool),
}


def assert_is_flat(episodes, last_terminated=False):
    assert episodes.returns().tolist() == [3, 12, 6]
    assert episodes.terminated.tolist() == [True, False, last_terminated]
    assert episodes.observations.tolist() == FLAT["observations"].tolist()
    assert episodes.actions.tolist() == FLAT["actions"].tolist()
    assert episodes.action_space == Space((), (3,))


def as_list(extra=0):
    return [
        {
            "observations": np.arange(14.0).reshape(7, 2)[first : end + extra],
            "actions": FLAT["actions"][first:end].tolist(),
            "rewards": FLAT["rewards"][first:end],
            "terminated": first == 0,
        }
        for first, end in ((0, 2), (2, 5), (5, 6))
    ]


def test_d4rl_arrays(tmp_path):
    np.savez_compressed(tmp_path / "logs.npz", **FLAT, infos=np.array([{}] * 6))
    with h5py.File(tmp_path / "logs.hdf5", "w") as file:
        file.update(FLAT | {"infos/qpos": np.zeros(6), "metadata/algorithm": "SAC"})
    for source in (FLAT, tmp_path / "logs.npz", str(tmp_path / "logs.hdf5")):
        assert_is_flat(load(source))
    renamed = {key.replace("observations", "s"): value for key, value in FLAT.items()}
    assert_is_flat(load(renamed, {"observation": "s"}))


def test_an_hdf5_group_is_a_dict_and_its_size_is_checked_first(tmp_path):
    with h5py.File(tmp_path / "logs.h5", "w") as file:
        file.update({key.replace("observations", "observations/arm"): value for key, value in FLAT.items()})
    assert load(tmp_path / "logs.h5").observation_space == {"arm": Space((2,))}
    with h5py.File(tmp_path / "logs.h5", "a") as file:
        file.create_dataset("observations/camera", (6, 10**6, 10**6), "f4", chunks=(1, 10, 10))
    with pytest.raises(InputError, match="past the limit"):
        load(tmp_path / "logs.h5")


def test_missing_time_outs_are_not_passed_over():
    arrays = {key: value for key, value in FLAT.items() if key != "timeouts"}
    with pytest.warns(UserWarning, match="no time-outs"):
        assert load(arrays).lengths.tolist() == [2, 4]
    assert_is_flat(load(arrays, ends=3))
    arrays["dones"] = arrays.pop("terminals") | FLAT["timeouts"]
    with pytest.raises(InputError, match="ends=3"):
        load(arrays)
    assert_is_flat(load(arrays, ends=3))


def test_episodes_with_and_without_their_last_observation():
    assert_is_flat(without := load(as_list()))
    assert_is_flat(complete := load(iter(as_list(extra=1))))
    assert without.final_observations is None
    assert complete.final_observations.tolist() == [[4, 5], [10, 11], [12, 13]]
    Episode = namedtuple("Episode", list(as_list()[0]))
    assert_is_flat(load([Episode(**episode) for episode in as_list()]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": np.zeros((4, 2))}, r"Episode 1 has 3 rewards.*T \+ 1 in every episode"),
        ({"actions": [0]}, "Episode 1 has 3 rewards"),
        ({"rewards": []}, "Episode 1 has no steps"),
        ({"rewards": [0, 0, np.nan]}, "episode 1, step 2"),
        ({"terminated": [1, 0, 0]}, "episode 1, step 0.*goes on"),
        ({"truncated": True}, "Episode 0 has no 'truncated'"),
    ],
)
def test_bad_episodes_are_named(changes, message):
    episodes = as_list()
    episodes[1] |= changes
    with pytest.raises(InputError, match=message):
        load(episodes)


@pytest.mark.parametrize("name", ["CartPole-v1", "Blackjack-v1", "Pendulum-v1"])
def test_minari_by_id_folder_and_object(tmp_path, monkeypatch, name):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    recorder = Recorder(gym.make(name, max_episode_steps=14))
    env = minari.DataCollector(recorder)
    env.action_space.seed(0)
    for seed in range(3):
        env.reset(seed=seed)
        for _ in range(5 if seed == 2 else 14):  # the last one may stay unfinished
            if any(env.step(env.action_space.sample())[2:4]):
                break
    dataset = env.create_dataset("tests/random-v0", eval_env=gym.make(name))
    expected, folder = recorder.episodes(), tmp_path / "tests" / "random-v0"
    for source in (dataset, "tests/random-v0", folder, folder / "data", folder / "data" / "main_data.hdf5"):
        episodes = load(source)
        for field in ("observations", "actions", "rewards", "lengths", "terminated", "final_observations"):
            assert torch.equal(getattr(episodes, field), getattr(expected, field))
        assert (episodes.observation_space, episodes.action_space) == (
            expected.observation_space,
            expected.action_space,
        )
    assert torch.equal(load(dataset.filter_episodes(lambda episode: episode.id == 1)).lengths, expected.lengths[1:2])

    metadata = json.loads((folder / "data" / "metadata.json").read_text())
    del metadata["action_space"]
    (folder / "data" / "metadata.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="would run the environment"):
        load(folder)
    with pytest.raises(InputError, match="Nothing is downloaded"):
        load("tests/absent-v0")


def test_minari_dict_of_jpeg_images(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    space = gym.spaces.Dict(view=gym.spaces.Box(0, 255, (32, 32, 3), np.uint8), room=gym.spaces.Discrete(3))
    views = np.stack([np.full((32, 32, 3), shade, np.uint8) for shade in (0, 100, 200)])
    buffer = EpisodeBuffer(
        0, None, None, {"view": views, "room": np.arange(3)}, [0, 1], [1, 2], [False, True], [False] * 2
    )
    minari.create_dataset_from_buffers("views-v0", [buffer], observation_space=space, action_space=space["room"])
    episodes = load("views-v0")
    assert episodes.observation_space == {"room": Space((), (3,)), "view": Space((32, 32, 3), image=True)}
    assert episodes.observations["view"][:, 0, 0, 0].tolist() == pytest.approx([0, 100], abs=2)
    assert episodes.final_observations["room"].tolist() == [2]


def test_d3rlpy_objects_and_dumps(tmp_path):
    import d3rlpy

    def both_ways(**changes):
        dataset = d3rlpy.dataset.MDPDataset(**FLAT | {"terminals": np.array([0, 1, 0, 0, 0, 1], bool)} | changes)
        with (tmp_path / "logs.h5").open("w+b") as file:
            dataset.dump(file)
        return load(dataset), load(tmp_path / "logs.h5")

    for episodes in (*both_ways(), *both_ways(actions=np.float32(FLAT["actions"]))):
        assert_is_flat(episodes, last_terminated=True)
    for episodes in both_ways(observations=[FLAT["observations"], np.ones((6, 3))], actions=np.full((6, 2), 0.5)):
        assert episodes.observation_space == (Space((2,)), Space((3,)))
        assert episodes.action_space == Space((2,))


def test_minari_text_is_a_category_or_is_left_out(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    space = gym.spaces.Dict(room=gym.spaces.Discrete(3), mission=gym.spaces.Text(20))
    states = {"room": np.arange(3), "mission": ["west", "east", "up"]}
    buffer = EpisodeBuffer(0, None, None, states, [0, 1], [1, 2], [False, True], [False] * 2)
    minari.create_dataset_from_buffers("texts-v0", [buffer], observation_space=space, action_space=space["room"])
    episodes = load("texts-v0")
    assert episodes.categories == {"mission": ["east", "up", "west"]}
    assert episodes.observations["mission"].tolist() == [2, 0]
    assert list(load("texts-v0", observation_space=gym.spaces.Dict(room=space["room"])).observations) == ["room"]


def test_other_fields_of_an_episode_change_nothing():
    others = {"trajectory": [[1], [2, 3]], "infos": [{"a": 1}], "time": np.zeros((2, 9))}
    episodes = [
        each | others | {"step": index, "rewards": deque(each["rewards"])} for index, each in enumerate(as_list())
    ]
    assert_is_flat(logs := load(episodes))
    assert not logs.reading_warnings
