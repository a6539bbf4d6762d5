"""The real d3rlpy, on problems small enough for a few hundred gradient steps."""

import numpy as np
import pytest
import torch
from torch.distributions import Categorical, Normal

from qmmr_torch import Episodes, InputError
from qmmr_torch.benchmark.d3rlpy_fqe import d3rlpy_fqe
from tests.baselines import dice

pytest.importorskip("d3rlpy")


def test_discrete_actions_reach_the_value_over_the_horizon():
    def policy(observations):
        return Categorical(probs=torch.from_numpy(dice.TARGET[1])[observations])

    found = d3rlpy_fqe(
        dice.logs(cuts=(1, 3), final_observations=True), policy, horizon=2, updates=80, learning_rate=1e-3
    )
    one, two, three = (dice.value(dice.TARGET[[1, 1, 1]], horizon) for horizon in (1, 2, 3))
    assert abs(found.estimate - two) < min(two - one, three - two) / 3


def test_real_actions_without_last_states():
    actions = np.random.default_rng(0).normal(size=(900, 1))
    ends = np.arange(900) % 3 == 2
    episodes = Episodes.from_transitions(np.ones((900, 1)), actions, 100 * actions[:, 0], 0 * ends, ends)
    found = d3rlpy_fqe(episodes, lambda seen: Normal(seen / 2, 0.1), horizon=2, updates=60, learning_rate=1e-3)
    assert found.estimate == pytest.approx(100, abs=15)


def test_a_discount_and_real_actions_of_several_entries():
    actions = np.random.default_rng(0).normal(size=(900, 2))
    ends, states = np.arange(900) % 3 == 2, np.ones((900, 1))
    episodes = Episodes.from_transitions(states, actions, 50 * actions.sum(1), 0 * ends, ends, states)
    policy = lambda seen: Normal(seen.expand(-1, 2) / 2, 0.1)  # noqa: E731
    found = d3rlpy_fqe(episodes, policy, horizon=2, discount=0.5, updates=60, learning_rate=1e-3)
    assert found.estimate == pytest.approx(75, abs=12)


def test_a_target_that_depends_on_the_step_is_refused():
    with pytest.raises(InputError, match="function of the observation"):
        d3rlpy_fqe(dice.logs(), dice.target)
