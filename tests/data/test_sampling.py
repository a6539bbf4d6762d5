import numpy as np
import pytest

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError


def two_step_logs(episodes, **sampling):
    """Each reward is its episode's number."""
    rows = np.arange(2 * episodes)
    return Episodes.from_transitions(rows / 2, rows % 2, rows // 2, rows % 2, rows * 0, **sampling)


def test_by_step_or_by_episode_and_the_same_codes_in_every_shard():
    by_episode = two_step_logs(3, clusters=["ann", "bo", "ann"], weights=[1, 2.5, 4])
    by_step = two_step_logs(3, clusters=np.repeat(["ann", "bo", "ann"], 2), weights=[1, 1, 2.5, 2.5, 4, 4])
    assert by_episode.weights.tolist() == by_step.weights.tolist() == [1, 2.5, 4]
    ann, bo, again = by_episode.clusters.tolist()
    assert ann == again != bo
    assert by_step.clusters.tolist() == [ann, bo, ann]
    assert two_step_logs(1, clusters=["bo"]).clusters.tolist() == [bo]
    assert two_step_logs(2, clusters=[7.0, 3.0]).clusters.tolist() == [7, 3]
    assert "2 clusters; weights from 1 to 4" in by_step.describe(short=True)


@pytest.mark.parametrize(
    ("sampling", "message"),
    [
        ({"weights": [1, 0]}, "is 0 at episode 1.*positive"),
        ({"weights": [1, 1, np.nan, 1]}, "NaN at row 2"),
        ({"weights": [1, 1, 2, 3]}, "changes within an episode, at row 3"),
        ({"clusters": [1, 2, 3]}, "4 steps or for each of the 2 episodes"),
        ({"clusters": ["a", None]}, "no value at position 1"),
    ],
)
def test_bad_clusters_and_weights(sampling, message):
    with pytest.raises(InputError, match=message):
        two_step_logs(2, **sampling)


@pytest.mark.parametrize("seed", range(5))
def test_a_split_divides_the_episodes_and_no_cluster(seed):
    clusters = np.random.default_rng(seed).integers(40, size=200)
    logs = two_step_logs(200, clusters=clusters, weights=np.arange(200) + 1)
    first, second = logs.split(0.3, seed=seed)
    assert abs(len(first) - 60) <= np.bincount(clusters).max() / 2
    assert not set(first.clusters.tolist()) & set(second.clusters.tolist())
    assert sorted(first.weights.tolist() + second.weights.tolist()) == logs.weights.tolist()
    assert (second.returns() / 2 + 1).tolist() == second.weights.tolist()
    assert logs.split(0.3, seed=seed)[0].weights.tolist() == first.weights.tolist()
    assert logs.split(0.3, seed=seed + 1)[0].weights.tolist() != first.weights.tolist()


def test_no_part_of_a_split_is_empty():
    assert [len(part) for part in two_step_logs(3).split(0.01)] == [1, 2]
    with pytest.raises(InputError, match="one cluster"):
        two_step_logs(2, clusters=[1, 1]).split(0.5)
    with pytest.raises(InputError, match="between 0 and 1"):
        two_step_logs(2).split(50)
