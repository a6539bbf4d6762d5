"""The default estimator against true values, one kind of problem at a time."""

import gymnasium
import numpy as np
import pytest
import torch
from torch.distributions import Categorical, Independent

import qmmr_torch as qmmr
from qmmr_torch.benchmark.tasks import make_task
from tests.evaluation import worlds
from tests.evaluation.worlds import FIXED, LEARNED, SMALL, assert_near, flat, leaning, walk, walk_logs, walk_value


@pytest.mark.parametrize(("right", "discount"), [(0.2, 1.0), (0.5, 1.0), (0.8, 0.7)])
def test_discrete_actions(right, discount):
    result = qmmr.evaluate(walk_logs(), leaning(right), discount=discount, discriminator=SMALL)
    assert_near(result, walk_value(right, discount=discount), within=0.6)


@pytest.mark.parametrize("noise", [0, 0.4])
def test_continuous_actions(noise):
    result = qmmr.evaluate(worlds.regulator_logs(), worlds.regulator(noise), discriminator=SMALL)
    assert_near(result, worlds.regulator_value(noise), within=0.3)


def test_a_target_that_depends_on_the_step():
    def policy(states, step):
        return leaning(0.8 if step < 2 else 0.3)(states)

    truth = sum((5 - step) * (0.6 if step < 2 else -0.4) for step in range(5))
    assert_near(qmmr.evaluate(walk_logs(), policy, discriminator=SMALL), truth, within=0.6)


def test_one_step():
    assert_near(qmmr.evaluate(walk_logs(), leaning(0.9), horizon=1), 0.8, within=0.12)


def test_the_estimate_is_the_reweighted_reward():
    states, actions, rewards = walk()
    lengths = np.random.default_rng(1).integers(1, 6, len(states))
    episodes = flat(states[:, :-1], actions, rewards, lengths, ended=lengths > 0)
    result = qmmr.evaluate(episodes, leaning(0.7), horizon=7, discount=0.9, discriminator=SMALL)
    weights = result.weights.numpy()
    assert weights.shape == (7, 600)
    assert not weights[np.arange(7)[:, None] >= lengths].any()
    assert result.estimate == pytest.approx(0.9 ** np.arange(5) @ (weights[:5] * rewards.T).mean(1))
    np.testing.assert_allclose(result.second_moment, np.sqrt((weights**2).mean(1)))
    # The mass is matched exactly: what ended episodes held is gone, and nothing else.
    np.testing.assert_allclose(weights[1].mean(), (weights[0] * (lengths > 1)).mean())


# To the critics a change of sign, or one that rounds their inputs differently, is like a change of the seed.
@pytest.mark.parametrize(("settings", "tiny", "far"), [({"discriminator": SMALL}, -1e-9, -1e4), (LEARNED, 1e-9, -10)])
@worlds.shortened(updates=12)
def test_units_of_rewards_and_observations_do_not_matter(settings, tiny, far):
    states, actions, rewards = walk(300, 3)
    plain = qmmr.evaluate(flat(states[:, :-1], actions, rewards), leaning(0.8), **settings)
    for scale, offset in [(1e9, 0), (tiny, 0), (1, far)]:
        changed = flat(states[:, :-1] * abs(scale) + offset, actions, rewards * scale + offset)
        result = qmmr.evaluate(changed, leaning(0.8), **settings)
        assert (result.estimate - 3 * offset) / scale == pytest.approx(plain.estimate, abs=0.01)
        assert result.standard_error / abs(scale) == pytest.approx(plain.standard_error, rel=0.05)


@pytest.mark.parametrize("final_states", [False, True])
@pytest.mark.parametrize("stationary", [False, True])
def test_cut_episodes_do_not_count_as_earning_nothing(final_states, stationary):
    states, actions, rewards = walk(1500, 4)
    # Episodes far to the right are cut most, so scaling the others up would be wrong too.
    cuts = np.random.default_rng(1).random(actions.shape) < np.where(states[:, :-1, 0] > 0, 0.5, 0.1)
    lengths = np.where(cuts.any(1), cuts.argmax(1) + 1, 4)
    episodes = flat(states[:, :-1], actions, rewards + 5, lengths, following=states[:, 1:] if final_states else None)
    result = qmmr.evaluate(episodes, leaning(0.7), discriminator=SMALL, stationary=stationary)
    assert_near(result, walk_value(0.7, 4) + 20, within=0.4)
    assert np.isfinite(result.bound) == (final_states and not stationary)


def test_the_logging_policys_value_allows_for_cuts():
    states, actions, rewards = walk(400, 4)
    lengths = np.random.default_rng(1).integers(1, 5, 400)
    result = qmmr.evaluate(flat(states[:, :-1], actions, rewards * 0 + 2, lengths), leaning(0.7), **FIXED)
    assert result.behavior_value == pytest.approx(8)
    assert result.estimate == pytest.approx(8)


def test_several_discrete_actions_at_once():
    random, space = np.random.default_rng(0), gymnasium.spaces.MultiDiscrete([3, 3], start=[1, -1])
    states, codes = random.normal(size=(2000, 1, 1)), random.integers(0, 3, (2000, 1, 2))
    episodes = flat(states, codes + space.start, codes[..., 0] * codes[..., 1] + states[..., 0], action_space=space)
    chances = torch.tensor([[0.1, 0.2, 0.7], [0.2, 0.2, 0.6]])
    result = qmmr.evaluate(episodes, lambda states: Independent(Categorical(chances.expand(len(states), 2, 3)), 1))
    assert_near(result, 1.6 * 1.4, within=0.08)


@pytest.mark.parametrize("pixels", [False, True])
def test_the_quick_class_on_a_dict_task_and_a_pixel_task(pixels):
    def policy(right):
        return lambda seen: leaning(right)(seen if pixels else seen["cell"])

    episodes = qmmr.collect(worlds.Corridor(pixels), policy(0.4), episodes=500, horizon=3, seed=0)
    result = qmmr.evaluate(episodes, policy(0.8), discriminator=qmmr.Neural(value_network=False))
    assert_near(result, worlds.Corridor.value(0.8, 3), within=0.6)


def test_blackjack():
    def sticking(limit, epsilon):
        return lambda hand: Categorical(
            (torch.stack([hand[:, 0] >= limit, hand[:, 0] < limit], 1).float() - 0.5) * (1 - epsilon) + 0.5
        )

    episodes = qmmr.collect(gymnasium.make("Blackjack-v1", sab=False), sticking(20, 0.6), episodes=2500, seed=0)
    result = qmmr.evaluate(episodes, sticking(16, 0))
    assert_near(result, worlds.blackjack_value(16), within=0.06)


@pytest.mark.parametrize(("name", "truth", "within"), [("cartpole", 90.5, 1.5), ("frozenlake", 0.4223, 0.1)])
def test_the_benchmarks_tasks(name, truth, within):
    task = make_task(name)
    assert_near(qmmr.evaluate(task.logs(0), task.target), truth, within)
