import importlib
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

MODULE = """
import numpy as np
import torch

TABLE = torch.tensor([[0.5, 0.5, 0.0], [0.0, 0.25, 0.75]])


def policy(states):
    return torch.distributions.Categorical(TABLE[states.flatten()])


def always(action):
    return lambda states: torch.distributions.Categorical(torch.eye(3)[action])


def last(states):
    return np.full(len(states), 2)


def features(states, actions):
    return torch.stack([torch.ones(len(states)), states.flatten().float(), actions.flatten().float()], 1)


def reward(states, actions):
    return features(states, actions) @ torch.tensor([1.0, 3.0, 1.0])


def constant(states, actions):
    return torch.ones(len(states))


functions = [reward, constant]
body = torch.nn.Sequential(torch.nn.Embedding.from_pretrained(torch.eye(2)), torch.nn.Flatten())
"""


@dataclass
class Programs:
    """Calls the programs in this process."""

    capsys: pytest.CaptureFixture

    def run(self, name, *arguments):
        importlib.import_module(f"qmmr_torch.cli.{name}").main(arguments)
        return self.capsys.readouterr()

    def train(self, *arguments):
        self.run("train", "hydra.run.dir=run", "baselines=[]", "overwrite=true", *arguments)
        return json.loads(Path("run/result.json").read_text())

    def refuse(self, name, *arguments):
        with pytest.raises(SystemExit) as stop:
            self.run(name, *arguments)
        message = self.capsys.readouterr().err
        assert stop.value.code == 2
        assert message.startswith(f"qmmr-{name}: error: ")
        assert message.count("\n") == 1
        return message


@pytest.fixture
def programs(tmp_path, monkeypatch, capsys):
    """A folder with mine.py and bandit.csv, where two equally likely states pay 1 + 3 · state + action.

    So the uniform policy is worth 3.5, and mine.policy, which is also in the table's columns, 3.625.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(MODULE)
    table = np.array([[0.5, 0.5, 0], [0, 0.25, 0.75]])
    pairs = [(state, action) for _ in range(15) for action in (0, 0, 1, 2) for state in (0, 1)]
    rows = [",".join(map(str, (state, action, 1 + 3 * state + action, *table[state]))) for state, action in pairs]
    header = "observation,action,reward,target_prob_0,target_prob_1,target_prob_2"
    Path("bandit.csv").write_text("\n".join([header, *rows]))
    np.save("table.npy", table)
    np.save("rows.npy", table[[state for state, _ in pairs]])
    yield Programs(capsys)
    sys.modules.pop("mine", None)
