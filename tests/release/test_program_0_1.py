"""A program written against release 0.1.0, which uses each public name on problems whose values are known."""

import math
from dataclasses import dataclass
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch import baselines, policies, population
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.cli import collect, compare, train
from qmmr_torch.discriminators.protocol import Discriminator, Functions, value_span
from qmmr_torch.discriminators.supplied import features_of
from qmmr_torch.monitoring.report import write_report
from qmmr_torch.solvers.protocol import Solution, Solver
from tests.release import world
from tests.release.world import ACTIONS, EXACT, STATES, TABLE


@pytest.fixture
def logs():
    return world.two_states()


@dataclass(frozen=True)
class Lines(Discriminator):
    def at(self, level, scales=None):
        return Functions(features_of(world.features, level, "Lines"), radius=value_span(level))


class Unchanged(Solver):
    def solve(self, problem, functions):
        level, features = problem.level, functions.features
        weights = problem.previous[: len(level.actions)]
        loss = functions.loss(features.logged(weights) - problem.moments(features), level.mean(weights) - problem.mass)
        return Solution.of(weights, [(loss, level.norm(weights))], budget=None)


def test_classes_and_solvers(logs):
    finite = qmmr.Finite([world.reward, world.constant])
    for discriminator, solver in [
        (qmmr.Neural(units=64, trained_units=8, training_steps=1, body=None), qmmr.ProjectedGradient("auto", 20.0, 6)),
        (qmmr.Kernel(bandwidth=1.0, rank=32, radius=None), qmmr.ProjectedGradient()),
        ([qmmr.Linear(world.features)], qmmr.Exact(penalty=0.0, budget=None)),
        (qmmr.Tabular(), qmmr.ImportanceSampled(qmmr.Exact())),
        (finite, qmmr.NoRegretWeights(budget=1.2, steps=1000)),
        (finite, qmmr.NoRegretFunctions()),
        (Lines(), qmmr.Exact()),
    ]:
        result = qmmr.evaluate(logs, policies.Table(TABLE), discriminator=discriminator, solver=solver)
        assert result.estimate == pytest.approx(3.625, abs=0.12), (discriminator, solver)
    assert qmmr.evaluate(logs, policies.Table(TABLE), solver=Unchanged()).estimate == pytest.approx(3.25)


def test_policies(logs):
    last = policies.Function(lambda states: np.full(len(states), 2), returns="actions", numpy=True)
    named = {
        "table": (policies.Table(TABLE, by_step=False), 3.625),
        "rows": (policies.PerRow(TABLE[STATES]), 3.625),
        "uniform": (policies.Uniform(), 3.5),
        "last": (last, 4.5),
        "noisy": (policies.EpsilonGreedy(last, epsilon=0.5), 4.0),
        "first": (lambda states: policies.Deterministic(torch.zeros(len(states), dtype=torch.int64)), 2.5),
    }
    comparison = qmmr.compare(logs, {name: policy for name, (policy, _) in named.items()}, **EXACT)
    assert isinstance(comparison, qmmr.Comparison)
    for name, (_, value) in named.items():
        assert comparison.results[name].estimate == pytest.approx(value, abs=1e-5), name
    assert comparison.ranking[0] == "last"
    assert comparison.differences["last", "first"].estimate == pytest.approx(2, abs=1e-5)
    for adapter in (lambda: policies.Exported("absent.pt2", "logits"), lambda: policies.StableBaselines("absent.zip")):
        with pytest.raises(qmmr.InputError, match="absent"):
            qmmr.evaluate(logs, adapter(), **EXACT)


def test_results(logs, tmp_path):
    options = {"horizon": 1, "discount": 0.9, "confidence": 0.9, "reward_range": (1, 6), "seed": 1, "device": "cpu"}
    places = {"log_dir": tmp_path, "checkpoint": tmp_path / "checkpoint", "distributed": False, "observers": ()}
    result = qmmr.evaluate(logs, policies.Table(TABLE), **EXACT, **options, **places)
    assert isinstance(result, qmmr.Result)
    assert result.reweight(ACTIONS) == pytest.approx(1.125, abs=1e-5)
    assert math.isfinite(result.bound)
    charts = "estimate rewards matching_loss second_moment effective_sample_size leverage unsupported influence"
    assert set(result.plot()) >= set(charts.split())
    write_report(tmp_path / "report.html", result, baselines={"mine": (3.0, None)}, true_value=3.6, config={"a": "May"})
    assert "May" in (tmp_path / "report.html").read_text(encoding="utf-8")
    pooled = qmmr.evaluate(logs, policies.Table(TABLE), stationary=True, **EXACT)
    assert pooled.estimate == pytest.approx(3.625, abs=1e-4)


def test_baselines(logs):
    for name in ("trajectory_is", "pdis", "wis", "wpdis", "tabular_fqe", "linear_fqe", "mwl"):
        found = getattr(baselines, name)(logs, policies.Table(TABLE))
        assert isinstance(found, baselines.Estimate)
        assert found.estimate == pytest.approx(3.625, abs=0.1), name
    assert baselines.on_policy(logs, policies.Table(TABLE)).estimate == pytest.approx(3.25)
    assert (baselines.BASELINES["neural_fqe"], baselines.BASELINES["wdr"]) == (baselines.neural_fqe, baselines.wdr)


def test_population():
    mdp = population.FiniteMDP.from_gymnasium(gymnasium.make("FrozenLake-v1", desc=["SF", "FG"]))
    behavior, target = np.full((4, 4), 0.25), np.tile([0.1, 0.4, 0.4, 0.1], (4, 1))
    tabular = population.Population(mdp, behavior, target, horizon=3)
    assert tabular.value() == pytest.approx(mdp.value(target, horizon=3))
    assert isinstance(population.random_design_bound(tabular, episodes=1000), population.RandomDesignBound)


def test_logs(tmp_path):
    env = qmmr.Recorder(gymnasium.make("CartPole-v1", max_episode_steps=2))
    env.reset(seed=0)
    for action in (0, 1):
        env.step(action)
    assert env.episodes().actions.tolist() == [0, 1]
    assert qmmr.collect("CartPole-v1", world.balance, episodes=3, horizon=2, seed=0).returns().tolist() == [2, 2, 2]
    assert len(make_task("frozenlake").logs(seed=0, episodes=5).select(slice(2))) == 2
    (tmp_path / "clicks.csv").write_text("age;city;item;click\n61,5;Oslo;hat;1\n35;Bern;scarf;0\n")
    columns = {"observation": ["age", "city"], "action": "item", "reward": "click"}
    clicks = qmmr.load(tmp_path / "clicks.csv", columns, decimal=",", encoding="utf-8")
    assert clicks.observations.tolist() == [[61.5, 1], [35, 0]]
    assert clicks.categories == {"city": ["Bern", "Oslo"], "item": ["hat", "scarf"]}


def test_commands(logs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logs.save("first.npz")
    np.save("table.npy", TABLE)
    collect.main(["data.path=first.npz", "output=logs.npz"])
    shared = ["data.path=logs.npz", "data.mmap=true", "discriminator=tabular", "solver=exact", "hydra.run.dir=run"]
    train.main([*shared, "policy=table", "policy.probabilities=table.npy", "policy.epsilon_greedy=0.2", "baselines=[]"])
    assert qmmr.Result.load("run").estimate == pytest.approx(3.6, abs=1e-5)
    table = "+policy@policies.table=table", "policies.table.probabilities=table.npy"
    compare.main([*shared, *table, "+policies.random=uniform"])
    assert qmmr.Comparison.load("run").ranking == ["table", "random"]
    assert {"report.html", "config.yaml"} <= {path.name for path in Path("run").iterdir()}
