"""Actions that the reader, or the estimator's door, gave other codes than the logs have."""

import numpy as np
import pandas as pd
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.data.recoding import with_few_action_codes, with_logged_actions

DOSES = np.tile([10, 15, 20], 20)
FRAME = pd.DataFrame({"obs": np.linspace(-1, 1, 60), "action": DOSES, "reward": (DOSES / 10) ** 2})
ONE_HOT = {"observations": FRAME.obs, "actions": np.eye(3)[DOSES // 5 - 2], "rewards": FRAME.reward}


@pytest.mark.parametrize(
    ("one_hot", "features"),
    [
        (False, lambda _, actions: torch.stack([actions == dose for dose in (10, 15, 20)], 1)),
        (False, lambda _, actions: torch.stack([actions == code for code in range(3)], 1)),
        (False, lambda _, actions: torch.nn.functional.one_hot(actions, 3)),
        (True, lambda _, actions: actions),
        (True, lambda _, actions: torch.nn.functional.one_hot(actions, 3)),
    ],
)
def test_features_may_be_written_for_the_logged_actions_or_for_their_codes(one_hot, features):
    logs = qmmr.load(ONE_HOT) if one_hot else qmmr.load(FRAME, {"categorical": ["action"]})
    rule = qmmr.policies.Function(lambda x: np.tile([0, 0, 1.0], (len(x), 1)), returns="probabilities", numpy=True)
    result = qmmr.evaluate(logs, rule, discriminator=qmmr.Linear(features), solver=qmmr.Exact())
    assert result.estimate == pytest.approx(4)


def test_ids_take_one_code_each_and_come_back():
    logs = qmmr.load(FRAME.assign(action=DOSES + 100_000))
    few = with_few_action_codes(logs)
    assert (few.action_space.choices, few.actions[:3].tolist()) == (3, [0, 1, 2])
    back = with_logged_actions(few)
    assert back.action_space == logs.action_space
    assert torch.equal(back.actions, logs.actions)
    assert with_few_action_codes(plain := qmmr.load(FRAME)) is plain
