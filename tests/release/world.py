"""The logs, policies and functions that the stored runs and the pinned programs share."""

from pathlib import Path

import numpy as np
import torch
from torch.distributions import Bernoulli, Normal

import qmmr_torch as qmmr

FIXTURES = Path(__file__).absolute().parent / "fixtures"
RELEASES = ("0.1.0", "0.2.0")  # commits 85cf8a9 and 7f7783b
CHECKPOINTED_LEVELS = 2  # of the horizon's 4


def episodes(release, name):
    """How many the stored logs have. From 125 on, release 0.2.0 learns a model of the dynamics."""
    return 130 if (release, name) == ("0.2.0", "continuous") else 60


def balance(observations):
    return Bernoulli(logits=10 * observations[:, 2] + observations[:, 3])


def lift(observations):
    return Normal(-observations[:, 1:2], 0.7)


def features(observations, actions):
    return torch.stack([torch.ones(len(actions)), observations.flatten().float(), actions.flatten().float()], 1)


def reward(observations, actions):
    return features(observations, actions) @ torch.tensor([1.0, 3.0, 1.0])


def constant(observations, actions):
    return torch.ones(len(actions))


def pole_features(observations, actions):
    state = torch.cat([torch.ones(len(actions), 1), observations], 1)
    return torch.cat([state, state * actions[:, None]], 1)


TARGETS = {"discrete": balance, "continuous": lift}
EXACT = {"discriminator": qmmr.Tabular(), "solver": qmmr.Exact()}
LINEAR = {"discriminator": qmmr.Linear(pole_features), "solver": qmmr.Exact(penalty=1e-3)}

# Two equally likely states pay 1 + 3 · state + action. The logs earn 3.25, and TABLE 3.625.
TABLE = np.array([[0.5, 0.5, 0.0], [0.0, 0.25, 0.75]])
STATES, ACTIONS = np.array([(state, action) for _ in range(15) for action in (0, 0, 1, 2) for state in (0, 1)]).T


def two_states(**sampling):
    ends, log_probs = np.ones(len(STATES), bool), np.log(np.where(ACTIONS == 0, 0.5, 0.25))
    rewards = 1.0 + 3 * STATES + ACTIONS
    return qmmr.Episodes.from_transitions(STATES, ACTIONS, rewards, ends, ~ends, None, log_probs, **sampling)


ROLES = {
    "episode": "patient",
    "time": "seen",
    "cluster": "clinic",
    "weight": "stands_for",
    "observation": ["ward", "lactate"],
    "action": "choice",
    "reward": "outcome",
    "action_mask": ["may_call", "may_wait"],
    "target_prob": ["p_call", "p_wait"],
}


def visits():
    """A CSV with every kind of column that release 0.2.0 stores: 8 patients, each with the later visit first."""
    lines = ["patient,seen,clinic,stands_for,ward,lactate,choice,outcome,may_call,may_wait,p_call,p_wait,remark"]
    for row in range(16):
        patient, call = row // 2, row % 3 == 0
        who = f"p{patient},2024-05-0{2 - row % 2},c{patient // 2},{1 + patient % 2}"
        state = f"{('east', 'west')[patient % 2]},{'' if row == 5 else row / 4}"
        lines.append(f"{who},{state},{'call' if call else 'wait'},{row % 5},{int(call or row > 7)},1,0,1,none")
    return "\n".join(lines) + "\n"
