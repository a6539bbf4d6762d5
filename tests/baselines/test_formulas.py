"""The baselines on samples, against their textbook formulas written out in NumPy."""

import numpy as np
import pytest
import torch
from scipy import stats

from qmmr_torch import Episodes, InputError
from qmmr_torch.baselines import BASELINES, linear_fqe, mwl, on_policy, pdis, tabular_fqe, wis, wpdis
from tests.baselines import dice


def padded(episodes):
    """Ratios and rewards as [episodes, horizon], with ratio 1 and reward 0 after the end."""
    ratios, rewards = np.ones((len(episodes), 3)), np.zeros((len(episodes), 3))
    for index, (first, length) in enumerate(zip(episodes.offsets.tolist(), episodes.lengths.tolist(), strict=True)):
        for step in range(length):
            cell = step, int(episodes.observations[first + step]), int(episodes.actions[first + step])
            ratios[index, step], rewards[index, step] = dice.TARGET[cell] / dice.BEHAVIOR[cell], dice.REWARDS[cell[1:]]
    return ratios, rewards


def features(observations, actions):
    """Three columns of rank two, which cannot represent Q."""
    bump = (observations + 2.0 * actions).double().cos()
    return torch.stack([torch.ones_like(bump), bump, 2 * bump - 1], 1)


def test_the_importance_sampling_family():
    episodes = dice.sample(50, 1)
    ratios, rewards = padded(episodes)
    weights, rewards = ratios.cumprod(1), rewards * 0.9 ** np.arange(3)
    expected = {
        "on_policy": rewards.sum(1).mean(),
        "is": (weights[:, -1] * rewards.sum(1)).mean(),
        "pdis": (weights * rewards).sum(1).mean(),
        "wis": np.average(rewards.sum(1), weights=weights[:, -1]),
        "wpdis": np.average(rewards, weights=weights, axis=0).sum(),
    }
    assert {name: BASELINES[name](episodes, dice.target, discount=0.9).estimate for name in expected} == pytest.approx(
        expected, abs=1e-12
    )


def test_intervals_are_the_usual_normal_ones():
    episodes = dice.sample(50, 2)
    ratios, rewards = padded(episodes)
    weights, returns = ratios.cumprod(1), rewards.sum(1)
    last = weights[:, -1] / weights[:, -1].mean()
    normalized = np.mean(last * returns)
    terms = {on_policy: returns, pdis: (weights * rewards).sum(1), wis: normalized + last * (returns - normalized)}
    for baseline, each in terms.items():
        expected = stats.norm.interval(0.9, each.mean(), stats.sem(each))
        assert baseline(episodes, dice.target, confidence=0.9).interval == pytest.approx(expected, abs=1e-10)


def test_self_normalized_weights_outlast_underflow():
    steps = 120
    ends, zeros = np.arange(2 * steps) % steps == steps - 1, np.zeros(2 * steps, dtype=int)
    episodes = Episodes.from_transitions(zeros, zeros, zeros + 1.0, ends, ends, None, zeros - 0.5)
    rarely = np.tile([1e-4, 1 - 1e-4], (2 * steps, 1))  # the product of the ratios is about 1e-450
    assert wpdis(episodes, rarely).estimate == pytest.approx(steps)


def test_weights_that_are_all_zero_cannot_be_normalized():
    episodes = Episodes.from_transitions([0, 0], [0, 0], [1.0, 2.0], [1, 1], [0, 0], None, [-0.7, -0.7])
    never = np.array([[0.0, 1.0]] * 2)
    assert pdis(episodes, never).estimate == 0
    for baseline in (wis, wpdis):
        with pytest.raises(InputError, match="all 0"):
            baseline(episodes, never)


@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_linear_fqe_and_mwl_follow_the_ridge_convention(ridge):
    episodes, count = dice.sample(40, 3), 40
    table = features(torch.tensor([0, 0, 1, 1]), torch.tensor([0, 1, 0, 1])).numpy().reshape(2, 2, 3)
    states, actions, values = episodes.observations.numpy(), episodes.actions.numpy(), np.zeros(count)
    for step in (2, 1, 0):
        alive = episodes.lengths.numpy() > step
        rows = episodes.offsets.numpy()[alive] + step
        design, targets = table[states[rows], actions[rows]], episodes.rewards.numpy()[rows] + 0.9 * values[alive]
        theta = np.linalg.pinv(design.T @ design / count + ridge * np.eye(3), 1e-12) @ design.T @ targets / count
        values = np.zeros(count)
        values[alive] = (dice.TARGET[step] * (table @ theta)).sum(1)[states[rows]]
    for baseline in (linear_fqe, mwl):
        found = baseline(episodes, dice.target, discount=0.9, features=features, ridge=ridge)
        assert found.estimate == pytest.approx(values.mean(), abs=1e-10)


def test_tabular_fqe_gives_0_to_unseen_pairs():
    episodes = Episodes.from_transitions([0, 0, 1], [0, 0, 1], [1.0, 3.0, 8.0], [1, 1, 1], [0, 0, 0])
    policy = np.array([[0.25, 0.75]] * 3)
    assert tabular_fqe(episodes, policy).estimate == pytest.approx((2 * 0.25 * 2 + 0.75 * 8) / 3)
    few = dice.sample(4, 0)
    indicated = linear_fqe(few, dice.target, features=dice.indicators)
    assert tabular_fqe(few, dice.target).estimate == pytest.approx(indicated.estimate, abs=1e-12)


def test_tabular_fqe_refuses_real_observations():
    episodes = Episodes.from_transitions([0.5, 0.1], [0, 1], [1.0, 2.0], [1, 1], [0, 0])
    with pytest.raises(InputError, match="discrete observations"):
        tabular_fqe(episodes, np.full((2, 2), 0.5))


def test_the_mwl_bound_holds_and_falls_as_the_root_of_n():
    bounds = {}
    for count in (3, 200, 3200):
        found = [mwl(dice.sample(count, seed), dice.target, features=dice.indicators) for seed in range(5)]
        assert all(abs(each.estimate - dice.value()) < each.bound for each in found)
        bounds[count] = np.mean([each.bound for each in found])
    assert bounds[200] / bounds[3200] == pytest.approx(4, rel=0.1)
    assert mwl(dice.logs(cuts=(1, 3)), dice.target).bound is None


def test_the_mwl_bound_pays_for_an_action_that_the_logs_lack():
    """The other action may earn anything up to 1, and no number of episodes tells."""
    zeros = np.zeros(10_000, dtype=int)
    episodes = Episodes.from_transitions(zeros, zeros, 0.0 * zeros, zeros + 1, zeros)
    found = mwl(episodes, np.tile([0.4, 0.6], (10_000, 1)), features=dice.indicators, reward_range=(0, 1))
    assert found.estimate == 0
    assert 0.6 < found.bound < 0.63
