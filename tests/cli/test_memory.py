"""Policies with memory in the commands."""

from pathlib import Path

import pytest

import qmmr_torch as qmmr

MODULE = """
import torch
from qmmr_torch.policies import Deterministic

START = torch.zeros(1)
right_once = lambda columns: 1 * (columns["pushes"] == 0)
count = lambda columns, action: {"pushes": columns["pushes"] + action}
act = lambda states, pushes: Deterministic(1 * (pushes[:, 0] == 0))
remember = lambda pushes, states, actions: pushes + actions.reshape(-1, 1)
"""
POLICIES = (
    "recurrent policy.act=once.act policy.start=[0] policy.remember=once.remember",
    "recurrent policy.act=once.act policy.start=once.START policy.remember=once.remember",
    "named policy.function=once.right_once policy.memory={pushes:0} policy.remember=once.count",
)


def test_a_policy_with_memory_is_collected_and_evaluated(programs):
    Path("once.py").write_text(MODULE)
    for policy in POLICIES:
        settings = f"policy={policy}".split()
        programs.run("collect", "data.env=CartPole-v1", "data.episodes=2", "data.horizon=3", "output=o.npz", *settings)
        assert qmmr.load("o.npz").actions.tolist() == [1, 0, 0] * 2
    rows = [f"{episode},0,{action},{action + 1}" for episode in range(40) for action in divmod(episode % 4, 2)]
    Path("pairs.csv").write_text("\n".join(["episode,observation,action,reward", *rows]))
    result = programs.train("data.path=pairs.csv", "discriminator=tabular", "solver=exact", *settings)
    assert result["estimate"] == pytest.approx(3, abs=1e-4)
