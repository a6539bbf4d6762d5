"""Episodes that were lost before an outcome, and the columns that the policy does not see."""

import numpy as np
import pandas as pd
import pytest
import torch

from qmmr_torch.data.loading import load
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::qmmr_torch.data.reading.ReadingWarning")

VISITS = """episode,obs_level,obs_ward,action,died
whole,1.5,east,call,0
whole,2.5,east,wait,1
late,3.5,west,call,0
late,4.5,west,wait,
first,5.5,north,call,NA
idle,6.5,east,wait,0
idle,7.5,east,,
unseen,8.5,west,call,0
unseen,,west,,
unseen,,,,
"""


@pytest.fixture
def visits(tmp_path):
    (tmp_path / "visits.csv").write_text(VISITS)
    return tmp_path / "visits.csv"


def test_each_kind_of_loss_survives_saving_and_selecting(visits, tmp_path):
    read = load(visits, {"reward": "died"}, censored=True, ends="terminated")
    read.save(tmp_path / "visits.npz")
    for logs in (read, load(tmp_path / "visits.npz"), read.select([4, 3, 2, 1, 0]).select([4, 3, 2, 1, 0])):
        assert logs.reading.episode_labels == ("idle", "late", "first", "whole", "unseen")
        assert logs.lengths.tolist() == [1, 1, 0, 2, 1]
        assert logs.lost.tolist() == (~logs.terminated).tolist() == [True, True, True, False, True]
        assert logs.has_final_state.tolist() == [True, True, True, False, False]
        assert logs.final_observations[:3, 0].tolist() == [7.5, 4.5, 5.5]
        assert logs.final_step["acted"].tolist() == [False, True, True, False, False]
        assert logs.final_step["actions"][1:3].tolist() == [1, 0]
        assert logs.columns(logs.first_observations())["ward"].tolist() == ["east", "west", "north", "east", "west"]
        assert (logs.returns().tolist(), logs.source_rows.tolist()) == ([0, 0, 0, 1, 0], [5, 2, 0, 1, 7])
        assert (logs.reward_name, logs.entry_names) == ("died", ["obs_level", "obs_ward"])
        assert "4 of them lost" in logs.describe()


def test_one_step_losses_stay_in_the_population():
    frame = pd.DataFrame({"obs": [0.5, 1.5, 2.5], "action": [0, 1, 1], "reward": [1, None, 3], "w": [1, 5, 2]})
    frame = frame.assign(target_prob_0=[0.1, 0.2, 0.3], target_prob_1=[0.9, 0.8, 0.7], next_obs=[9, None, 9])
    for source in (frame, {name: column.to_numpy() for name, column in frame.items()}):
        logs = load(source, {"weight": "w"}, censored=True)
        assert (logs.lengths.tolist(), logs.weights.tolist(), logs.lost_count) == ([1, 0, 1], [1, 5, 2], 1)
        assert logs.first_observations().tolist() == [0.5, 1.5, 2.5]
        assert logs.final_step["target_probabilities"][1].tolist() == [0.2, 0.8]


def test_a_list_of_episodes_with_empty_flags():
    episodes = [{"observations": {"x": np.arange(3.0)}, "actions": [0, 1], "rewards": [1, last]} for last in (2, None)]
    logs = load(episodes, censored=True)
    assert (logs.lengths.tolist(), leaves(logs.final_observations)[0].tolist()) == ([2, 1], [2, 1])
    frame = pd.DataFrame({"episode": [0, 1], "obs": 0.5, "action": 0, "reward": [1, None], "terminated": [1, None]})
    assert load(frame, censored=True).terminated.tolist() == [True, False]


def test_an_empty_reward_is_never_taken_for_zero(visits):
    with pytest.raises(InputError, match="lost before this outcome, pass censored=True"):
        load(visits, {"reward": "died"})
    visits.write_text(VISITS.replace("1.5,east,call,0", "1.5,east,call,"))
    with pytest.raises(InputError, match=r"row 2.*was not lost here"):
        load(visits, {"reward": "died"}, censored=True)


def test_covariates_stay_out_of_the_observation(tmp_path):
    days = ["13/01/2025", "15/01/2025", "21/01/2025"]
    frame = pd.DataFrame({"obs": 0.5, "action": 0, "reward": [1, None, 3], "day": days, "site": ["b", "a", "b"]})
    load(frame, {"covariate": ["day", "site"]}, censored=True).save(tmp_path / "logs.npz")
    logs = load(tmp_path / "logs.npz")
    assert (logs.observations.shape, logs.covariate_space.counts) == (torch.Size([2]), (0, 2))
    assert (logs.covariates.tolist(), logs.final_step["covariates"][1].tolist()) == ([[0, 1], [1, 1]], [0.25, 0])
