import math

import numpy as np
import pytest

import qmmr_torch as qmmr
from qmmr_torch.benchmark.tasks import make_task
from tests.evaluation.worlds import (
    LEARNED,
    SMALL,
    Watch,
    assert_near,
    flat,
    leaning,
    regulator,
    regulator_logs,
    regulator_value,
    walk,
    walk_logs,
    walk_value,
)
from tests.monitoring import chain

CLASSES = [chain.EXACT, {"discriminator": qmmr.Tabular()}, {"discriminator": SMALL}, LEARNED]


def certainty_equivalent(columns, probabilities, horizon, discount):
    """The value in the model that pools every logged step."""
    states, actions = columns["observation"], columns["action"]
    rewards = np.array([[columns["reward"][(states == s) & (actions == a)].mean() for a in range(3)] for s in range(2)])
    values = np.zeros(2)
    for _ in range(horizon):
        values = (rewards + discount * np.append(values, 0)) @ probabilities
    return values[0]


@pytest.mark.parametrize("settings", CLASSES)
@pytest.mark.parametrize(("horizon", "discount"), [(2, 1.0), (12, 0.9), (None, 0.5)])
def test_pooling_is_certainty_equivalence_at_any_horizon(settings, horizon, discount):
    episodes = chain.logs()
    result = qmmr.evaluate(
        episodes, chain.policy(chain.EAGER), horizon=horizon, discount=discount, stationary=True, **settings
    )
    assert result.estimate == pytest.approx(
        certainty_equivalent(chain.table(), chain.EAGER, horizon or 999, discount), rel=2e-3
    )
    assert result.reweight(episodes.rewards) == pytest.approx(result.estimate)
    assert result.bound == math.inf
    assert any("Theorem 1 does not cover" in note for note in result.notes)


@pytest.mark.parametrize("settings", [{"discriminator": SMALL}, LEARNED], ids=["quick", "critics"])
def test_a_target_that_depends_on_the_step(settings):
    def policy(states, step):
        return leaning(0.8 if step < 2 else 0.3)(states)

    truth = sum((5 - step) * (0.6 if step < 2 else -0.4) for step in range(5))
    assert_near(qmmr.evaluate(walk_logs(), policy, stationary=True, **settings), truth, within=0.6)


@pytest.mark.parametrize("settings", [{"discriminator": SMALL}, LEARNED], ids=["quick", "critics"])
def test_levels_that_each_take_a_share_of_the_steps(settings):
    """So little effort leaves room for a third of the pairs."""
    watch, episodes = Watch(), walk_logs(1000, 4)
    result = qmmr.evaluate(episodes, leaning(0.7), stationary=True, observers=[watch], **settings | {"effort": 0.005})
    assert all(1000 < len(report.weights) < 2000 for report in watch.levels)
    assert result.estimate == pytest.approx(walk_value(0.7, 4), abs=0.4)
    assert result.reweight(episodes.rewards) == pytest.approx(result.estimate)


@pytest.mark.parametrize(("horizon", "discount"), [(8, 1.0), (None, 0.7)])
def test_the_critics_serve_any_horizon(horizon, discount):
    values = np.diff([0] + [regulator_value(0.4, steps + 1) for steps in range(horizon or 60)])
    result = qmmr.evaluate(
        regulator_logs(),
        regulator(0.4),
        stationary=True,
        horizon=horizon,
        discount=discount,
        **LEARNED | {"effort": 1.0},
    )
    assert result.settings["model"] == "network"
    assert_near(result, values @ discount ** np.arange(len(values)), 0.35)


def test_the_critics_pool_where_a_class_that_cannot_hold_q_is_not_reliable():
    task = make_task("pendulum")
    episodes = task.logs(1000, 200)
    result = qmmr.evaluate(episodes, task.target, stationary=True, discriminator=SMALL, effort=0.1)
    assert any("error builds up over all steps" in warning for warning in result.warnings)
    assert_near(qmmr.evaluate(episodes, task.target, stationary=True, **LEARNED | {"effort": 0.5}), -153.5, 12)


@pytest.mark.parametrize("settings", [{"discriminator": SMALL}, LEARNED], ids=["quick", "critics"])
def test_pooling_steps_that_differ_is_caught(settings):
    states, actions, rewards = walk()
    rewards[:, 3] += 4 * actions[:, 3]
    result = qmmr.evaluate(flat(states[:, :-1], actions, rewards), leaning(0.7), stationary=True, **settings)
    assert any("depend on time, most of all at step 3" in warning for warning in result.warnings)


def test_the_logging_policys_value_is_unknown_past_cut_logs():
    result = qmmr.evaluate(chain.logs(), chain.policy(chain.EAGER), horizon=9, stationary=True, **chain.EXACT)
    assert math.isnan(result.behavior_value)


def test_an_endless_return_needs_a_discount_that_ends_it():
    with pytest.raises(qmmr.InputError, match="too close to 1"):
        qmmr.evaluate(walk_logs(50), leaning(0.5), stationary=True, discount=1 - 1e-9)
