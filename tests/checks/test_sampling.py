"""The interval when episodes come in clusters, carry sample weights, or leave pairs unseen."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.benchmark.tasks.finite import toy_text
from tests.evaluation.worlds import FIXED, flat, leaning, walk, walk_logs

TABLE = {"discriminator": qmmr.Tabular(), "solver": qmmr.Exact()}


def bandit(actions, rewards, **options):
    ends = np.ones(len(actions), bool)
    return qmmr.Episodes.from_transitions(actions * 0, actions, rewards, ends, ~ends, **options)


def width(interval):
    return interval[1] - interval[0]


def test_copies_of_an_episode_in_one_cluster_add_no_certainty():
    random = np.random.default_rng(0)
    actions, rewards = random.integers(2, size=200), random.normal(size=200)
    policies = {"often": leaning(0.9), "seldom": leaning(0.2)}
    once = qmmr.compare(bandit(actions, rewards), policies, **TABLE)
    copies = bandit(np.tile(actions, 9), np.tile(rewards, 9), clusters=np.tile(7 * np.arange(200) - 50, 9))
    copied = qmmr.compare(copies, policies, **TABLE)
    one, other = once.results["often"], copied.results["often"]
    assert other.standard_error == pytest.approx(one.standard_error, rel=0.02)
    assert width(other.interval) == pytest.approx(width(one.interval), rel=0.02)
    assert width(other.gain_interval) == pytest.approx(width(one.gain_interval), rel=0.02)
    pair = "often", "seldom"
    assert width(copied.differences[pair].interval) == pytest.approx(width(once.differences[pair].interval), rel=0.02)
    assert other.reliable
    assert math.isfinite(one.bound)
    assert other.bound == math.inf
    assert any("clusters" in note for note in other.notes)


def test_many_episodes_of_few_clusters_are_too_few():
    logs = replace(walk_logs(300, 2), clusters=torch.arange(300) % 6)
    assert any("too few clusters, only 6" in each for each in qmmr.evaluate(logs, leaning(0.6), **FIXED).warnings)


def test_sample_weights_give_the_weighted_mean_and_its_standard_error():
    random = np.random.default_rng(0)
    actions, clicks = random.integers(2, size=3000), (random.random(3000) < 0.3) * 1.0
    weights = np.where(clicks, 1.0, 10.0)
    result = qmmr.evaluate(bandit(actions, clicks, weights=weights), leaning(1.0), **TABLE)
    shares = weights * actions / (weights * actions).sum()
    assert result.estimate == pytest.approx(shares @ clicks)
    assert result.standard_error == pytest.approx(np.linalg.norm(shares * (clicks - shares @ clicks)), rel=0.01)
    assert result.behavior_value == pytest.approx(np.average(clicks, weights=weights))
    assert result.bound == math.inf
    assert any("sample weights" in note for note in result.notes)


def test_whole_sample_weights_give_the_logging_value_of_as_many_copies():
    states, actions, rewards = walk(120, 4)
    lengths, times = 4 - np.arange(120) % 3, 1 + np.arange(120) % 4
    logs = flat(states[:, :-1], actions, rewards, lengths, ended=lengths < 4)
    weighted = qmmr.evaluate(replace(logs, weights=torch.tensor(times * 1.0)), leaning(0.5), **FIXED)
    copied = qmmr.evaluate(logs.select(np.arange(120).repeat(times)), leaning(0.5), **FIXED)
    assert weighted.behavior_value == pytest.approx(copied.behavior_value)
    torch.testing.assert_close(weighted.logged_rewards, copied.logged_rewards)


def test_noiseless_logs_allow_for_the_pairs_that_they_lack():
    task = toy_text("CliffWalking-v1", behavior=0.3, target=0.02, horizon=16)
    truth, settings = task.true_value()[0], {"discriminator": qmmr.Neural(value_network=False)}
    result = qmmr.evaluate(task.logs(1003, 300), task.target, seed=1003, **settings)
    assert abs(result.estimate - truth) > 10 * result.standard_error
    assert result.interval[0] <= truth <= result.interval[1]
    assert width(result.interval) < 2


def test_a_warning_of_the_reader_makes_the_result_unreliable():
    logs = walk_logs(200, 2)
    result = qmmr.evaluate(replace(logs, reading_warnings=("Column «größe» looks odd.",)), leaning(0.6), **FIXED)
    assert result.warnings == ["Column «größe» looks odd."]
    assert not result.reliable
