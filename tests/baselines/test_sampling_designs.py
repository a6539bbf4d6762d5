"""Sample weights, clusters and missing observations."""

import inspect
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from qmmr_torch import Episodes
from qmmr_torch.baselines import BASELINES, critic, linear_fqe, pooled, tabular_fqe, wdr
from qmmr_torch.baselines.intervals import student_quantile
from qmmr_torch.policies import Deterministic, Uniform
from tests.baselines import dice
from tests.baselines.test_exact_values import CLOSED_FORM, LOGS

WITH_INTERVALS = ["on_policy", "is", "pdis", "wis", "wpdis"]


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    monkeypatch.setattr(critic, "UPDATES", 30)
    monkeypatch.setattr(critic, "FIRST_UPDATES", 60)
    monkeypatch.setattr(pooled, "UPDATES", (250, 250))
    monkeypatch.setattr(pooled, "ROUNDS", 10)
    monkeypatch.setattr(pooled, "WIDTH", 32)


def oversampled(**options):
    """The population, with five times the episodes that earn much or end early, at a fifth of the weight."""
    whole = dice.logs(**options)
    copies = 1 + 4 * ((whole.returns() > 2) | (whole.lengths == 1))
    picked = torch.arange(len(whole)).repeat_interleave(copies)
    return replace(whole.select(picked), weights=7 / copies[picked].double())


@pytest.mark.parametrize("logs", ["cut", "cut, with last states"])
def test_weights_undo_sampling_by_outcome(logs):
    episodes, truth = oversampled(**LOGS[logs]), dice.value(discount=0.9)
    assert abs(tabular_fqe(replace(episodes, weights=None), dice.target, discount=0.9).estimate - truth) > 0.14
    for name in [*CLOSED_FORM, "neural_fqe", "wdr", "pooled_fqe"]:
        options = {"ridge": 0.0} if name in ("linear_fqe", "mwl") else {}
        found = BASELINES[name](episodes, dice.target, discount=0.9, **options)
        wanted = dice.value(dice.BEHAVIOR, discount=0.9) if name == "on_policy" else truth
        assert found.estimate == pytest.approx(wanted, abs=1e-9 if name in CLOSED_FORM else 0.09), name
        assert found.bound is None


def test_a_weighted_mean_has_the_standard_error_of_a_ratio():
    weights = torch.from_numpy(np.random.default_rng(0).uniform(1, 9, 50))
    episodes = replace(dice.sample(50, 0), weights=weights)
    found, shares, returns = BASELINES["on_policy"](episodes, None), weights / weights.sum(), episodes.returns()
    error = (shares * (returns - shares @ returns)).norm() * (50 / 49) ** 0.5
    assert found.interval[1] - found.estimate == pytest.approx(stats.norm.ppf(0.975) * error)


@pytest.mark.parametrize("name", WITH_INTERVALS)
def test_copies_in_one_cluster_do_not_narrow_the_interval(name):
    once, places = dice.sample(12, 1), torch.arange(12).repeat(6)
    plain = BASELINES[name](once, dice.target)
    found = BASELINES[name](replace(once.select(places), clusters=1000 - 7 * places), dice.target)
    wider = stats.t.ppf(0.975, 11) / stats.norm.ppf(0.975)
    assert np.diff(found.interval) == pytest.approx(wider * np.diff(plain.interval), rel=1e-5)


def test_one_cluster_gives_no_interval():
    assert wdr(replace(dice.sample(20, 0), clusters=torch.zeros(20, dtype=torch.int64)), dice.target).interval is None


@pytest.mark.parametrize("freedom", [1, 2, 9, 100, 10**6])
def test_student_s_quantile(freedom):
    for level in (0.6, 0.975, 0.9995):
        assert student_quantile(level, freedom) == pytest.approx(stats.t.ppf(level, freedom), rel=1e-5)


@pytest.mark.parametrize("name", ["linear_fqe", "mwl", "neural_fqe", "pooled_fqe"])
def test_that_an_observation_is_missing_is_itself_observed(name):
    """Action 1 pays 1 where the reading is missing, and −1 elsewhere. The target takes it where it pays."""
    generator = np.random.default_rng(0)
    missing, actions, ends = generator.random(400) < 0.4, generator.integers(2, size=400), np.ones(400, bool)
    readings = torch.from_numpy(generator.normal(size=(400, 2)))
    episodes = Episodes.from_transitions(readings, actions, actions * (2.0 * missing - 1), ends, ~ends)
    readings[missing, 0] = readings[:, 1] = torch.nan
    found = BASELINES[name](replace(episodes, observations=readings), np.eye(2)[missing.astype(int)])
    assert found.estimate == pytest.approx(missing.mean(), abs=0.03)


def test_pooled_fqe_follows_a_policy_that_changes_with_the_step():
    """s' = s + a from s = 0, and r = s: the target's return is 0 + 1 + (1 − 0.5)."""
    actions = np.random.default_rng(0).normal(size=(300, 3))
    states, ends = (actions.cumsum(1) - actions).reshape(-1, 1), np.arange(900) % 3 == 2
    episodes = Episodes.from_transitions(states, actions.reshape(-1, 1), states[:, 0], ends, 0 * ends)

    def policy(seen, step):
        return Normal(0 * seen - 0.5, 0.3) if step == 1 else Deterministic(0 * seen + 1)

    assert BASELINES["pooled_fqe"](episodes, policy).estimate == pytest.approx(1.5, abs=0.15)


def test_ratios_too_small_for_float64_still_give_an_interval():
    actions, ends = np.random.default_rng(0).normal(size=(600, 1)), np.arange(600) % 60 == 59
    logged = stats.norm.logpdf(actions[:, 0])
    episodes = Episodes.from_transitions(actions, actions, actions[:, 0], ends, 0 * ends, None, logged)
    for name in ("wis", "wpdis"):
        assert np.isfinite(BASELINES[name](episodes, lambda seen: Normal(0 * seen, 0.03)).interval).all()


def test_a_baseline_is_an_ordinary_function_with_the_shared_arguments():
    names = ["episodes", "policy", "horizon", "discount", "confidence", "seed", "device", "features", "ridge"]
    assert list(inspect.signature(linear_fqe).parameters) == names
    assert pickle.loads(pickle.dumps(linear_fqe)) is linear_fqe
    assert linear_fqe(policy=Uniform(), episodes=dice.logs()) == linear_fqe(dice.logs(), Uniform(), ridge=None)
    with pytest.raises(TypeError, match="rigde"):
        linear_fqe(dice.logs(), Uniform(), rigde=1)
