import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch

from qmmr_torch.errors import InputError
from qmmr_torch.population import FiniteMDP


def small(seed):
    rng = np.random.default_rng(seed)
    arrays = rng.dirichlet(np.ones(3)), rng.dirichlet(np.ones(3), (3, 2)), rng.normal(size=(3, 2, 3))
    return (*arrays, rng.uniform(0, 0.4, (3, 2, 3))), rng.dirichlet(np.ones(2), (3, 3))


@pytest.mark.parametrize("seed", range(3))
def test_value_and_occupancies_equal_the_sum_over_all_paths(seed):
    (initial, transitions, rewards, ending), policy = small(seed)
    value, occupancies = 0.0, np.zeros((3, 3, 2))
    for length in (1, 2, 3):
        for states in itertools.product(range(3), repeat=length + 1):
            for actions in itertools.product(range(2), repeat=length):
                steps = list(zip(states, actions, states[1:], strict=False))
                chance = initial[states[0]] * np.prod([1 - ending[step] for step in steps[:-1]])
                chance *= np.prod([policy[h, step[0], step[1]] * transitions[step] for h, step in enumerate(steps)])
                value += chance * 0.9 ** (length - 1) * rewards[steps[-1]]
                occupancies[length - 1, states[-2], actions[-1]] += chance
    mdp = FiniteMDP.from_arrays(initial, transitions, rewards, ending)
    assert mdp.value(policy, 3, discount=0.9) == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(mdp.occupancies(policy, 3), occupancies, rtol=1e-12)


def test_a_terminal_state_ends_the_episode_when_it_is_entered():
    mdp = FiniteMDP.from_arrays([1, 0], [[[0.5, 0.5]], [[0, 1]]], [[1], [100]], termination=[False, True])
    assert mdp.q_values([[1], [1]], 3)[:, 0, 0].tolist() == [1.75, 1.5, 1]


def test_samples_follow_the_occupancies_and_the_value():
    arrays, policy = small(0)
    mdp, state = FiniteMDP.from_arrays(*arrays), torch.get_rng_state()
    with torch.device("meta"):
        episodes = mdp.sample(policy, 40_000, 3, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(episodes.rewards, mdp.sample(policy, 40_000, 3, seed=1).rewards)
    returns = episodes.returns()
    assert float(returns.mean()) == pytest.approx(mdp.value(policy, 3), abs=4 * float(returns.std()) / 200)
    for level, occupancy in enumerate(mdp.occupancies(policy, 3)):
        rows = episodes.at_level(level)[1]
        states, actions = episodes.observations[rows], episodes.actions[rows]
        np.testing.assert_allclose((2 * states + actions).bincount() / 40_000, occupancy.flatten(), atol=0.01)
        np.testing.assert_allclose(episodes.behavior_log_prob[rows].exp(), policy[level][states, actions])
    assert (episodes.lengths[~episodes.terminated] == 3).all()
    last = episodes.offsets + episodes.lengths - 1
    final = arrays[2][episodes.observations[last], episodes.actions[last], episodes.final_observations]
    np.testing.assert_array_equal(episodes.rewards[last], final)


@pytest.mark.parametrize(
    ("name", "options"), [("FrozenLake-v1", {}), ("CliffWalking-v1", {"is_slippery": True}), ("Taxi-v4", {})]
)
def test_a_toy_text_table_gives_the_return_and_length_of_rollouts(name, options):
    environment, rng = gym.make(name, **options), np.random.default_rng(1)
    mdp = FiniteMDP.from_gymnasium(environment)
    policy = rng.dirichlet(np.ones(mdp.shape[1]), mdp.shape[0])
    cumulative, totals = policy.cumsum(1), np.zeros((1000, 2))
    environment.reset(seed=0)
    for total in totals:
        state, _ = environment.reset()
        for _ in range(12):
            state, reward, terminated, *_ = environment.step(int(cumulative[state].searchsorted(rng.random())))
            total += reward, 1
            if terminated:
                break
    exact = mdp.value(policy, 12), float(mdp.occupancies(policy, 12).sum())
    assert (abs(totals.mean(0) - exact) <= 4 * totals.std(0) / 1000**0.5 + 0.005).all()
    assert set(mdp.sample(policy, 200, 12).rewards.tolist()) <= {0, 1, -1, -100, -10, 20}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FiniteMDP.from_arrays([1], [[[0.5]]], [[0]]), r"\(state, action\) = \(0, 0\)"),
        (lambda: FiniteMDP.from_arrays([1], [[1]], [[0]]), "states, actions, states"),
        (lambda: FiniteMDP.from_arrays([1], [[[1]]], [0]), "rewards must have shape"),
        (lambda: FiniteMDP.from_arrays([1], [[[1]]], [[np.nan]]), "rewards holds NaN"),
        (lambda: FiniteMDP.from_arrays([1], [[[1]]], [[0]], [2]), "termination"),
        (lambda: FiniteMDP.from_arrays([1, 0], [[[1]]], [[0]]), "initial"),
        (lambda: FiniteMDP.from_arrays([1], [[[1]]], [[0]]).value([[[1]]], 2), "must be a table"),
        (lambda: FiniteMDP.from_gymnasium(gym.make("CartPole-v1")), "no table"),
        (lambda: FiniteMDP.from_gymnasium(gym.make("Taxi-v4", fickle_passenger=True)), "fickle"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
