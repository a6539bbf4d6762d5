"""The window of earlier steps: which one is chosen or advised, and when none would help."""

import re

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.benchmark.situations import tasks
from qmmr_torch.errors import InputError
from tests.checks.verdicts import QUICK, assert_right, assert_warns
from tests.evaluation.worlds import flat, leaning, regulator, regulator_logs, walk_logs


def advised_window(result):
    found = re.search(r"history=(\d+)", " ".join(result.warnings))
    return found and int(found[1])


@pytest.mark.parametrize(
    ("make", "cause"),
    [(tasks.delayed_effect, "leave out part of the state"), (tasks.target_with_memory, "no function of the obs")],
)
def test_the_advised_window_is_the_chosen_one_and_mends_the_estimate(make, cause):
    problem = make(0)
    for history in (0, 1):
        result = qmmr.evaluate(problem.episodes, problem.policy, history=history, **QUICK)
        assert history or not result.interval[0] <= problem.truth <= result.interval[1]
        assert_warns(result, cause)
        assert advised_window(result) == 2
    result = qmmr.evaluate(problem.episodes, problem.policy, history="auto", **QUICK)
    assert result.settings["history"] == 2
    assert_right(result, problem.truth)


def test_a_position_without_its_speed_needs_one_step_and_the_critics_use_it():
    random = np.random.default_rng(0)
    actions = random.integers(2, size=(400, 6))
    speeds = (0.2 * (2 * actions - 1) + 0.02 * random.normal(size=actions.shape)).cumsum(1)
    places = np.concatenate([random.normal(size=(400, 1)), speeds], 1).cumsum(1)
    result = qmmr.evaluate(flat(places[:, :-1, None], actions, places[:, 1:]), leaning(0.7), history="auto", effort=0.5)
    assert (result.settings["history"], result.settings["model"] is None) == (1, False)
    assert_right(result, 0.08 * np.arange(1, 7).cumsum().sum())


def test_whole_states_need_no_window():
    assert qmmr.evaluate(walk_logs(300), leaning(0.6), history="auto", **QUICK).settings["history"] == 0
    assert qmmr.evaluate(regulator_logs(), regulator(0.4), history="auto", **QUICK).settings["history"] == 0
    with pytest.raises(InputError, match="a number of steps or 'auto'"):
        qmmr.evaluate(walk_logs(30), leaning(0.6), history="long")


def test_a_poor_critic_is_not_called_hidden_state():
    blind = qmmr.Linear(lambda states, actions: torch.stack([actions, 1 - actions], 1).double())
    result = qmmr.evaluate(walk_logs(), leaning(0.8), discriminator=blind, solver=qmmr.Exact())
    assert_warns(result, "critic fits poorly", "richer discriminator")
    assert advised_window(result) is None


@pytest.mark.parametrize("history", [0, 9])
def test_no_window_hides_a_long_memory(history):
    random = np.random.default_rng(0)
    seen, actions = random.normal(size=(600, 10, 1)), (random.random((600, 10)) < 0.3) * 1
    acts = ((seen[..., 0] > -0.5) & (actions.cumsum(1) - actions < 2)).ravel() * 1.0
    result = qmmr.evaluate(flat(seen, actions, actions * 1.0), np.stack([1 - acts, acts], 1), history=history, **QUICK)
    assert_warns(result, "no function of the obs", "remember=")
    assert advised_window(result) is None


def test_a_change_to_the_logged_action_is_no_memory_and_policies_leave_nothing_behind():
    fitted, sizes = qmmr.fit(regulator_logs(300, 3), **QUICK), []
    for share in (0.9, 0.8):
        result = fitted.evaluate(qmmr.policies.Named(lambda columns, logged_action, share=share: share * logged_action))
        assert not any("no function" in each or "fitted to" in each for each in result.warnings)
        sizes.append([len(shared) for shared in fitted._workspace._shared.values()])
    assert sizes[0] == sizes[1]


def test_a_logging_policy_that_remembers_a_cue():
    random = np.random.default_rng(0)
    cues, seen = random.integers(2, size=1500), np.zeros((1500, 3, 1))
    actions, rewards = random.integers(2, size=(1500, 3)), 0.1 * random.normal(size=(1500, 3))
    seen[:, 0, 0], actions[:, 2] = 2 * cues - 1, cues ^ (random.random(1500) < 0.2)
    rewards[:, 2] += actions[:, 2] == cues
    logs = flat(seen, actions, rewards)
    assert_warns(qmmr.evaluate(logs, leaning(0.5), **QUICK), "leave out part of the state", "step 2", "history=2")
    assert_right(qmmr.evaluate(logs, leaning(0.5), history=2, **QUICK), 0.5)


def test_history_that_predicts_rewards_but_biases_nothing_is_let_be():
    random = np.random.default_rng(0)
    actions = random.integers(2, size=(1000, 4))
    rewards = actions + random.normal(size=(1000, 1)) + 0.1 * random.normal(size=(1000, 4))
    assert_right(qmmr.evaluate(flat(random.normal(size=(1000, 4, 1)), actions, rewards), leaning(0.8), **QUICK), 3.2)
