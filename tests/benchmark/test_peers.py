"""The real d3rlpy and SCOPE-RL, on problems small enough for a few hundred gradient steps."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, Normal

from qmmr_torch import Episodes, InputError
from qmmr_torch.baselines import pdis, wpdis
from qmmr_torch.benchmark.d3rlpy_fqe import d3rlpy_fqe
from qmmr_torch.benchmark.estimators import Trial, make_estimator
from qmmr_torch.benchmark.scope_rl_ope import scope_rl
from tests.baselines import dice

pytest.importorskip("d3rlpy")
pytest.importorskip("scope_rl")


def steady(observations):
    return Categorical(probs=torch.from_numpy(dice.TARGET[1])[observations])


def paid_by_the_action(entries, ends):
    """Standard normal actions in a state that never changes. The reward is 100 times their mean."""
    actions = np.random.default_rng(0).normal(size=(len(ends), entries))
    logged, states = stats.norm.logpdf(actions).sum(1), np.ones((len(ends), 1))
    return states, actions, 100 * actions.mean(1), logged


def test_d3rlpy_reaches_the_value_over_the_horizon():
    episodes = dice.logs(cuts=(1, 3), final_observations=True)
    found = d3rlpy_fqe(episodes, steady, horizon=2, updates=80, learning_rate=1e-3)
    one, two, three = (dice.value(dice.TARGET[[1, 1, 1]], horizon) for horizon in (1, 2, 3))
    assert abs(found.estimate - two) < min(two - one, three - two) / 3


def test_d3rlpy_with_a_discount_and_real_actions_but_no_last_states():
    ends = np.arange(900) % 3 == 2
    episodes = Episodes.from_transitions(*paid_by_the_action(2, ends)[:3], 0 * ends, ends)
    options = {"horizon": 2, "discount": 0.5, "updates": 60, "learning_rate": 1e-3}
    found = d3rlpy_fqe(episodes, lambda seen: Normal(seen.expand(-1, 2) / 2, 0.1), **options)
    assert found.estimate == pytest.approx(75, abs=12)


def test_scope_rl_is_exact_on_the_population_with_a_poor_q_that_is_trained_once():
    trial, truth = Trial(dice.logs(), {"": steady}, 3, 0, "cpu", 0.9), dice.value(dice.TARGET[[1, 1, 1]], discount=0.9)
    for method in ("dm", "pdis", "snpdis", "dr", "sndr"):
        estimator = make_estimator("mine", {"mine": {"estimator": "scope_rl", "method": method, "updates": 2}})
        error = abs(estimator(trial)[""].estimate - truth)
        assert error > 0.5 if method == "dm" else error < 1e-6
    assert trial.time_saved[0] > 0


def test_scope_rl_s_kernel_is_a_normal_target_also_where_episodes_end_early():
    ends = np.isin(np.arange(500) % 5, (1, 4))
    *steps, logged = paid_by_the_action(1, ends)
    episodes = Episodes.from_transitions(*steps, ends, 0 * ends, None, logged)
    target, state = lambda seen: Normal(seen / 2, 0.7), torch.get_rng_state()
    ours, theirs = pdis(episodes, target), scope_rl(episodes, target, method="pdis")
    assert (theirs.estimate, *theirs.interval) == pytest.approx((ours.estimate, *ours.interval), rel=2e-3)
    assert scope_rl(episodes, target, method="snpdis").estimate == pytest.approx(wpdis(episodes, target).estimate, 1e-5)
    assert scope_rl(episodes, target, method="dr", updates=1).estimate == pytest.approx(ours.estimate, abs=5)
    for logs, policy in ((episodes, target), (dice.sample(50, 0), steady)):
        barely_trained = scope_rl(logs, policy, method="dice", updates=2).estimate
        assert barely_trained == pytest.approx(logs.returns().mean().item(), abs=logs.returns().std().item() / 4)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("peer", "episodes", "options", "message"),
    [
        (d3rlpy_fqe, dice.logs, {}, "function of the observation"),
        (scope_rl, dice.logs, {"method": "magic"}, "not 'magic'"),
        (scope_rl, lambda: dice.logs(cuts=(1, 3)), {}, "cut before the horizon"),
        (scope_rl, lambda: replace(dice.logs(), behavior_log_prob=None), {}, "behavior policy's probabilities"),
    ],
)
def test_what_a_peer_cannot_take_is_refused(peer, episodes, options, message):
    with pytest.raises(InputError, match=message):
        peer(episodes(), dice.target, **options)
