"""A program written against release 0.2.0, which uses what that release added on problems whose values are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qmmr_torch as qmmr
from qmmr_torch import baselines, policies
from qmmr_torch.cli import collect, inspect, train
from qmmr_torch.observers import Observer
from tests.release import world
from tests.release.world import ACTIONS, EXACT, STATES, TABLE

ROLES = {"observation": "ward", "action": "care", "reward": "outcome"}
# The keys of `Result.settings` that repeat the call. The others hold what the estimator chose, and go with it.
SETTINGS = (
    "episodes horizon discount confidence reward_range discriminator solver stationary history seed device processes"
)


@policies.Named
def visit_the_west(columns):
    return np.where(columns["ward"] == "west", "visit", "call")


@pytest.fixture
def table():
    wards, cares = np.array(["east", "west"]), np.array(["call", "letter", "visit"])
    rewards = 1.0 + 3 * STATES + ACTIONS
    return pd.DataFrame({"ward": wards[STATES], "care": cares[ACTIONS], "outcome": rewards, "cost": 10.0 * ACTIONS})


def test_named_policies_on_a_workbook(table, tmp_path):
    table.to_excel(tmp_path / "care.xlsx", sheet_name="May", index=False)
    logs = qmmr.load(tmp_path / "care.xlsx", ROLES, sheet="May", missing="previous")
    assert "letter" in logs.describe()
    assert "120" in logs.describe(short=True)
    assert not logs.reading_warnings
    assert [len(part) for part in logs.split(0.25, seed=1)] == [30, 90]
    mixed = policies.Named(function=lambda columns, step: {"call": 0.5, "letter": 0.5 + step})
    results = qmmr.compare(logs, {"west": visit_the_west, "mixed": mixed}, **EXACT).results
    assert [results[name].estimate for name in ("west", "mixed")] == pytest.approx([3.5, 3.0], abs=1e-5)
    assert results["west"].policy == "Named(visit_the_west)"
    assert "120" in results["west"].logs


def test_clusters_and_weights():
    logs = world.two_states(clusters=np.arange(len(STATES)) // 4, weights=1 + 2 * STATES)
    result = qmmr.evaluate(logs, policies.Table(TABLE), **EXACT)
    assert result.estimate == pytest.approx(0.25 * 1.5 + 0.75 * 5.75, abs=1e-5)
    assert result.behavior_value == pytest.approx(0.25 * 1.75 + 0.75 * 4.75, abs=1e-5)
    assert all(name == logs.episode_name(index) for index, name in result.influential)
    assert set(result.settings) >= set(SETTINGS.split())


def test_history():
    """The second step pays the first action, which its observation does not show."""
    first, second = np.tile([[0, 0, 1, 1], [0, 1, 0, 1]], 20)
    actions, rewards = np.stack([first, second], 1).ravel(), np.stack([0.0 * first, first], 1).ravel()
    ends = np.arange(len(actions)) % 2 == 1
    logs = qmmr.Episodes.from_transitions(np.zeros_like(actions), actions, rewards, ends, ends & False)
    result = qmmr.evaluate(logs, policies.Table([[0.2, 0.8]]), history=1, **EXACT)
    assert result.estimate == pytest.approx(0.8, abs=1e-5)


def test_signals_and_the_distribution():
    logs, target = world.two_states(), policies.Table(TABLE)
    result = qmmr.evaluate(logs, target, signals={"cost": 10.0 * ACTIONS}, distribution=True, **EXACT)
    cost = result.signals["cost"]
    assert (cost.estimate, cost.behavior_value) == pytest.approx((11.25, 7.5), abs=1e-4)
    assert cost.interval[0] < 11.25 < cost.interval[1]
    assert cost.reliable == (result.reliable and not cost.warnings)
    # The returns 1, 2, 5 and 6 have the probabilities 1/4, 1/4, 1/8 and 3/8.
    for risk in (result.distribution, qmmr.distribution(logs, target, **EXACT)):
        assert isinstance(risk, qmmr.Distribution)
        found = risk.cdf(x=5).estimate, risk.quantile(p=0.4).estimate, risk.cvar(p=0.5).estimate
        assert found == pytest.approx((0.625, 2, 1.5), abs=1e-3)
        low, high = risk.band(np.array([2.0]))
        assert low[0] < 0.5 < high[0]


class Calls(Observer):
    def __init__(self):
        self.seen = []

    def start(self, policies, horizon, settings):
        self.seen.append(horizon)

    def level(self, report):
        self.seen.append(report.step)

    def finish(self, results):
        self.seen.append(len(results))


def test_the_neural_classes():
    features, calls = np.arange(3.0)[:, None], Calls()
    for discriminator in (qmmr.Neural(), qmmr.Neural(value_network=False, action_features=features)):
        result = qmmr.evaluate(
            world.two_states(), policies.Table(TABLE), discriminator=discriminator, observers=[calls]
        )
        assert result.interval[0] < 3.625 < result.interval[1]
    assert calls.seen == [1, 0, 1] * 2


def test_baselines():
    logs, target = world.two_states(), policies.Table(TABLE)
    assert baselines.pooled_fqe(logs, target, updates=200, trace_decay=0.5).estimate == pytest.approx(3.625, abs=0.3)
    logs = qmmr.load(world.FIXTURES / "0.2.0" / "continuous.npz")
    earned = logs.returns().mean().item()
    assert baselines.model_based(logs, policies.Uniform()).estimate == pytest.approx(earned, rel=0.2)


def test_commands(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.to_csv("care.csv", index=False)
    source = ["data.path=care.csv", "data.missing=keep", *(f"data.columns.{role}={ROLES[role]}" for role in ROLES)]
    inspect.main(source)
    assert "letter" in capsys.readouterr().out
    collect.main([*source, "output=care.npz", "split=0.5"])
    assert len(qmmr.load("care-train.npz")) == len(qmmr.load("care-held-out.npz")) == 60
    rule = "policy=tests.release.test_program_0_2.visit_the_west"
    exact = ["discriminator=tabular", "solver=exact", "baselines=[]", "hydra.run.dir=run"]
    train.main([*source, rule, *exact, "history=0", "signals=[cost]", "distribution=true"])
    result = qmmr.Result.load("run")
    assert (result.estimate, result.signals["cost"].estimate) == pytest.approx((3.5, 10), abs=1e-4)
    assert result.distribution.quantile(0.75).estimate == 6
    assert Path("run/report.html").exists()
