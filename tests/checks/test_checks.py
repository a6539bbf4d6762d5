"""The checks that fit something of their own: each fires on its kind of fault, and rests once its advice is taken."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.distributions import Bernoulli, Normal

import qmmr_torch as qmmr
from qmmr_torch.benchmark.situations import tasks
from qmmr_torch.checks.evidence import probe
from tests.checks.verdicts import QUICK, assert_right, assert_warns
from tests.evaluation.worlds import flat, leaning


def evaluate(problem, **settings):
    return qmmr.evaluate(problem.episodes, problem.policy, **QUICK, **settings)


def test_a_nonlinear_rule_over_many_features():
    result = evaluate(tasks.fixed_rule(0))
    assert_warns(result, "never took", "step 0")
    assert float(result.unsupported.sum()) == pytest.approx(0.5, abs=0.1)
    assert_right(evaluate(tasks.fixed_rule(0, advised=True)), 0.0)


def test_a_rule_is_learned_once_and_judged_for_each_policy(monkeypatch):
    features = np.random.default_rng(0).normal(size=(1000, 3, 12))
    doses = features.sum(2, keepdims=True) / 4
    fits, regress = [], probe.regress
    monkeypatch.setattr(probe, "regress", lambda *arguments: fits.append(1) or regress(*arguments))
    policies = {str(more): lambda seen, more=more: Normal(seen.sum(1, True) / 4 + more, 1e-3) for more in (0, 0.3)}
    results = qmmr.compare(flat(features, doses, doses[..., 0]), policies, **QUICK).results
    assert len(fits) == 1
    assert results["0"].unsupported.sum() == 0
    assert float(results["0.3"].unsupported[0]) == pytest.approx(1, abs=0.1)


def test_an_action_that_large_logs_take_rarely_is_not_lacking():
    random = np.random.default_rng(0)
    features = random.normal(size=(100_000, 1, 3)).astype(np.float32)
    actions = (features[..., 0] > -1.9) | (random.random((100_000, 1)) < 0.006)
    linear = {"discriminator": qmmr.Linear(lambda s, a: torch.stack([a, 1 - a], 1)), "solver": qmmr.Exact()}
    result = qmmr.evaluate(flat(features, actions * 1, actions * 1.0), leaning(1.0), **linear)
    assert result.unsupported.sum() == 0


def test_a_logging_policy_that_the_class_cannot_follow():
    random = np.random.default_rng(0)
    features = random.normal(size=(4000, 1, 10))
    helps = features[..., 0] * features[..., 1] > 0
    actions = helps ^ (random.random(helps.shape) < 0.25)
    logs = flat(features, actions * 1, actions * (2.0 * helps - 1))
    assert_warns(qmmr.evaluate(logs, leaning(1.0), **QUICK), "follows a pattern", "step 0")
    decisive = np.stack([helps * 1.0, features[..., 0]], -1)
    result = qmmr.evaluate(flat(decisive, actions * 1, actions * (2.0 * helps - 1)), leaning(1.0), **QUICK)
    assert_right(result, 0.0)


@pytest.mark.parametrize("listed", [False, True])
def test_per_row_probabilities_that_read_a_column_which_the_logs_lack(listed):
    random = np.random.default_rng(0)
    seen = random.integers(5, size=(1500, 1)) if listed else random.normal(size=(1500, 1, 1))
    logs = flat(seen, random.integers(2, size=(1500, 1)), random.normal(size=(1500, 1)))
    hidden, own = (np.where(each.ravel() > 0.5, 0.9, 0.2) for each in (random.random(1500), seen))
    assert_warns(qmmr.evaluate(logs, np.stack([1 - hidden, hidden], 1), **QUICK), "no function", "look the same")
    assert qmmr.evaluate(logs, np.stack([1 - own, own], 1), **QUICK).reliable


def test_a_target_that_was_fitted_to_the_logs():
    assert_warns(evaluate(tasks.trained_on_the_logs(0)), "fitted to these same logs", "split")
    assert_right(evaluate(tasks.trained_on_the_logs(0, advised=True)), 0.0)


def test_a_good_nonlinear_target_is_not_taken_for_a_fitted_one():
    random = np.random.default_rng(0)
    seen, actions = random.normal(size=(2000, 1, 8)), random.integers(2, size=(2000, 1))
    rewards = actions * np.sign(seen[..., 0] * seen[..., 1]) + 0.5 * random.normal(size=actions.shape)
    result = qmmr.evaluate(flat(seen, actions, rewards), lambda s: Bernoulli((s[:, 0] * s[:, 1] > 0) * 1.0), **QUICK)
    assert not any("fitted" in warning for warning in result.warnings)


def test_pixels_and_missing_values_in_a_dict():
    random = np.random.default_rng(0)
    vitals = random.normal(size=(1200, 4))
    actions, ends = (vitals[:, 0] > 0) * 1, np.arange(1200) % 2 == 1
    seen = {"vitals": vitals, "scan": random.integers(255, size=(1200, 8, 8, 1), dtype=np.uint8)}
    logs = qmmr.Episodes.from_transitions(seen, actions, random.normal(size=1200), ends, ends & False)
    logs.observations["vitals"][::3, 1] = torch.nan
    logs = replace(logs, reading=replace(logs.reading, has_gaps=True))
    assert_warns(qmmr.evaluate(logs, np.tile([0.0, 1.0], (1200, 1)), **QUICK), "never took", "steps 0-1")
