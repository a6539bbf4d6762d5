import math

import numpy as np
import pytest

import qmmr_torch as qmmr
from qmmr_torch.benchmark.tasks import make_task
from tests.evaluation.worlds import SMALL, assert_near, flat, leaning, walk, walk_logs, walk_value
from tests.monitoring import chain

CLASSES = [chain.EXACT, {"discriminator": qmmr.Tabular()}, {"discriminator": SMALL}]


def certainty_equivalent(columns, probabilities, horizon, discount):
    """The value in the model that pools every logged step."""
    states, actions = columns["observation"], columns["action"]
    rewards = np.array([[columns["reward"][(states == s) & (actions == a)].mean() for a in range(3)] for s in range(2)])
    values = np.zeros(2)
    for _ in range(horizon):
        values = (rewards + discount * np.append(values, 0)) @ probabilities
    return values[0]


@pytest.mark.parametrize("settings", CLASSES)
@pytest.mark.parametrize(("horizon", "discount"), [(2, 1.0), (4, 0.9), (12, 1.0), (None, 0.9)])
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


def test_pooling_real_states():
    assert_near(qmmr.evaluate(walk_logs(), leaning(0.7), stationary=True, discriminator=SMALL), walk_value(0.7), 0.6)


def test_pooling_with_a_class_that_cannot_hold_q_is_not_reliable():
    task = make_task("pendulum")
    result = qmmr.evaluate(task.logs(1000, 200), task.target, stationary=True, discriminator=SMALL)
    assert any("error builds up over all steps" in warning for warning in result.warnings)


def test_the_learned_critic_pools_where_that_class_fails():
    task = make_task("pendulum")
    assert_near(qmmr.evaluate(task.logs(1000, 200), task.target, stationary=True), -153.5, 12)


def test_pooling_steps_that_differ_is_caught():
    states, actions, rewards = walk()
    rewards[:, 3] += 4 * actions[:, 3]
    result = qmmr.evaluate(flat(states[:, :-1], actions, rewards), leaning(0.7), stationary=True, discriminator=SMALL)
    assert any("depend on time, most of all at step 3" in warning for warning in result.warnings)


def test_the_logging_policys_value_is_unknown_past_cut_logs():
    result = qmmr.evaluate(chain.logs(), chain.policy(chain.EAGER), horizon=9, stationary=True, **chain.EXACT)
    assert math.isnan(result.behavior_value)


@pytest.mark.parametrize(
    ("policy", "settings", "message"),
    [
        (lambda states, step: leaning(0.5)(states), {}, "does not depend on the step"),
        (leaning(0.5), {"solver": qmmr.NoRegretWeights()}, "not with NoRegretWeights"),
        (leaning(0.5), {"discriminator": [SMALL] * 5}, "not a list"),
        (leaning(0.5), {"checkpoint": "unused"}, "no levels for a checkpoint"),
        (leaning(0.5), {"discount": 1 - 1e-9}, "too close to 1"),
    ],
)
def test_what_cannot_be_pooled_is_refused(policy, settings, message):
    with pytest.raises(qmmr.InputError, match=message):
        qmmr.evaluate(walk_logs(50), policy, stationary=True, **settings)
