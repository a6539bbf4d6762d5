import tracemalloc

import numpy as np
import pytest
import torch
from gymnasium import spaces

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.layouts import as_action_space, as_layout
from qmmr_torch.data.spaces import Space, leaves, map_leaves
from qmmr_torch.errors import InputError


def logs(**changes):
    """Three episodes: two steps and terminated, three steps and timed out, one step and unfinished."""
    fields = {
        "observations": np.arange(12.0).reshape(6, 2),
        "actions": np.array([0, 1, 2, 0, 1, 0]),
        "rewards": np.array([1.0, 2, 3, 4, 5, 6]),
        "terminated": np.array([0, 1, 0, 0, 0, 0]),
        "truncated": np.array([0, 0, 0, 0, 1, 0]),
    }
    return Episodes.from_transitions(**fields | changes)


def with_value(row, value, shape=(6,)):
    array = np.zeros(shape)
    array[row] = value
    return array


def test_time_outs_and_an_unfinished_last_episode_are_cut():
    episodes = logs()
    assert (len(episodes), episodes.steps) == (3, 6)
    assert episodes.lengths.tolist() == [2, 3, 1]
    assert episodes.terminated.tolist() == [True, False, False]
    assert episodes.returns().tolist() == [3, 12, 6]
    assert episodes.returns(horizon=2, discount=0.5).tolist() == [2, 5, 6]
    assert [part.tolist() for part in episodes.at_level(1)] == [[0, 1], [1, 3]]


def test_both_flags_mean_terminated():
    assert logs(terminated=[0, 1, 0, 0, 1, 0]).terminated.tolist() == [True, True, False]


@pytest.mark.parametrize(
    "convert",
    [
        lambda array: array.tolist(),
        lambda array: tuple(array),
        lambda array: torch.tensor(array),
        lambda array: list(torch.tensor(array)),
        lambda array: array.reshape(6, -1),
        lambda array: array[::-1].copy()[::-1],
        lambda array: array.astype(array.dtype.newbyteorder()),
        lambda array: array.astype(object),
        lambda array: np.broadcast_to(array, array.shape),
    ],
)
def test_containers_do_not_matter(convert):
    expected = logs()
    arrays = {name: getattr(expected, name).numpy() for name in ("observations", "actions", "rewards")}
    arrays["terminated"] = np.array([False, True, False, False, False, False])
    with torch.device("cpu"):
        episodes = logs(**{name: convert(array) for name, array in arrays.items()})
    for name in ("observations", "actions", "rewards", "lengths", "terminated"):
        assert torch.equal(getattr(episodes, name), getattr(expected, name))
    assert episodes.action_space == Space((), (3,))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": with_value(3, np.nan)}, r"rewards is NaN at row 3 \(episode 1, step 1\)"),
        ({"observations": with_value((5, 1), -np.inf, (6, 2))}, r"infinite.*row 5 \(episode 2, step 0\), entry 1"),
        ({"observations": {"goal": with_value(2, 1e30)}}, r"observations\['goal'\] is 1e\+30 at row 2.*too large"),
        ({"actions": with_value(0, np.nan)}, "actions is NaN at row 0"),
        ({"rewards": np.zeros((6, 2))}, "one number a row"),
        ({"actions": [0, 1]}, "actions has 2 rows, but should have 6"),
        ({"observations": np.zeros((7, 2))}, "observations has 7 rows"),
        ({"observations": [[0.0]] * 5 + [[0.0, 1.0]]}, "same shape"),
        ({"observations": np.zeros((6, 0))}, "empty"),
        ({"actions": list("abcabc")}, "holds text"),
        ({"truncated": None}, "truncated is missing"),
        ({"terminated": [0, 2, 0, 0, 0, 0]}, "true or false.*row 1"),
        ({"rewards": [], "terminated": [], "truncated": []}, "no episodes"),
        ({"rewards": np.ma.masked_equal(np.arange(6), 2)}, "masked"),
        ({"action_space": spaces.Discrete(2)}, "actions is 2 at row 2.*outside its space.*0 to 1"),
        ({"action_space": spaces.Discrete(3, start=1)}, "actions is 0 at row 0"),
        ({"actions": with_value(1, 0.5), "action_space": spaces.Discrete(2)}, "actions is 0.5 at row 1"),
        ({"observations": np.arange(6), "observation_space": spaces.Discrete(5)}, "observations is 5 at row 5"),
        ({"observation_space": spaces.Box(0, 1, (3,))}, r"shape \(2,\), but its space has shape \(3,\)"),
        ({"observation_space": spaces.Dict(a=spaces.Discrete(2))}, "one array, but its space has the keys"),
        ({"observation_space": spaces.Text(4)}, "not supported"),
        ({"observations": np.arange(6) * 10**6}, "5,000,001 values is past the limit"),
        ({"behavior_log_prob": np.zeros(6)}, "all 1"),
        ({"behavior_log_prob": np.ones(6)}, "all 1"),
        ({"behavior_log_prob": np.zeros(6), "actions": np.arange(6.0)}, "all 1"),
        ({"behavior_log_prob": np.full(6, 0.3)}, "look like probabilities"),
        ({"behavior_log_prob": np.arange(6) - 2.5}, "Q-values"),
        ({"behavior_log_prob": with_value(4, -np.inf)}, "row 4.*probability 0"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        logs(**changes)


def test_unusual_but_valid_logs_are_accepted():
    assert logs(rewards=np.full(6, -3e12)).returns().tolist() == [-6e12, -9e12, -3e12]
    narrow = logs(actions=np.arange(6.0), behavior_log_prob=np.full(6, np.log(40)), action_space=spaces.Box(0, 1, (1,)))
    assert narrow.actions.shape == (6, 1)
    assert narrow.behavior_log_prob.exp().tolist() == pytest.approx([40] * 6)
    assert logs(actions=np.linspace(0, 1, 6), behavior_log_prob=np.zeros(6)).behavior_log_prob.sum() == 0


def test_spaces_are_inferred():
    assert logs().action_space.inferred
    assert not logs(action_space=spaces.Discrete(3)).action_space.inferred
    assert logs(observations=[-2, 0, 3, 1, 1, 1]).observation_space == Space((), (6,), (-2,))
    assert logs(observations=np.zeros((6, 5, 5, 3), np.uint8)).observation_space == Space((5, 5, 3), image=True)
    assert logs(observations=np.zeros((6, 2), bool)).observation_space == Space((2,), (2, 2))
    assert logs(observations=np.arange(6), observation_space=spaces.Box(0, 9, ())).observation_space == Space(())
    chained = logs(observations=np.arange(6), next_observations=[1, 9, 3, 4, 7, 8])
    assert chained.final_observations.tolist() == [9, 7, 8]
    assert chained.observation_space.choices == 10


def test_nested_observations_by_row_or_by_part():
    space = spaces.Dict(
        hand=spaces.Tuple([spaces.Discrete(5, start=2), spaces.Discrete(2)]),
        mixed=spaces.Tuple([spaces.Box(0, 1, (2,)), spaces.MultiBinary(3)]),
        seed=0,
    )
    rows = [space.sample() for _ in range(6)]
    by_row = logs(observations=rows, observation_space=space)
    assert by_row.observation_space == {
        "hand": Space((2,), (5, 2), (2, 0)),
        "mixed": (Space((2,)), Space((3,), (2,) * 3)),
    }
    assert by_row.observations["hand"].tolist() == [list(row["hand"]) for row in rows]
    assert by_row.observations["mixed"][1].dtype == torch.int64
    parts = {key: tuple(np.array([row[key][part] for row in rows]) for part in (0, 1)) for key in space}
    by_part = logs(observations=parts, observation_space=space)
    assert all(leaves(map_leaves(torch.equal, by_row.observations, by_part.observations)))


def test_interleaved_environments_are_noticed():
    with pytest.warns(UserWarning, match="row 0 is not the observation of the next row"):
        logs(observations=np.arange(6.0), next_observations=np.arange(6.0) + 2)


def test_numbering_follows_numpy():
    space = as_action_space(spaces.MultiDiscrete([2, 3, 4], start=[1, -1, 0]))
    items = space.enumerate("cpu")
    assert items.tolist() == (np.array(list(np.ndindex(2, 3, 4))) + np.array([1, -1, 0])).tolist()
    assert space.index(items).tolist() == list(range(24))
    assert as_layout(spaces.Discrete(3, start=5)).enumerate("cpu").tolist() == [5, 6, 7]


@pytest.mark.parametrize("seed", range(5))
def test_select_and_returns_agree_with_a_loop(seed):
    random = np.random.default_rng(seed)
    parts = [random.normal(size=random.integers(1, 7)) for _ in range(12)]
    rewards = np.concatenate(parts)
    ends = np.concatenate([np.arange(len(part)) == len(part) - 1 for part in parts])
    with torch.device("meta"):
        episodes = Episodes.from_transitions({"r": rewards}, rewards, rewards, ends, ends)
        for picked in (random.integers(12, size=7), np.arange(3, 9)):
            subset = episodes.select(torch.from_numpy(picked))
            expected = [sum(0.9**step * reward for step, reward in enumerate(parts[index][:4])) for index in picked]
            assert subset.returns(4, 0.9).tolist() == pytest.approx(expected)
            assert torch.equal(subset.observations["r"], subset.rewards)


def test_large_logs_are_neither_copied_nor_changed():
    steps = 600_000
    observations, flags = np.ones((steps, 32), np.float32), np.ones(steps, bool)
    actions, rewards = np.arange(steps) % 3, np.ones(steps)
    observations.flags.writeable = False
    tracemalloc.start()
    episodes = Episodes.from_transitions(observations, actions, rewards, flags, flags)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(episodes) == steps
    assert episodes.observations.data_ptr() == observations.ctypes.data
    assert peak < observations.nbytes / 2
