"""The batched simulators against the environments that they stand for."""

import gymnasium
import numpy as np
import pytest
import torch

from qmmr_torch import InputError
from qmmr_torch.benchmark.tasks import TASKS, control, finite, make_task
from qmmr_torch.policies.protocol import seeded
from qmmr_torch.population import FiniteMDP

ORIGINALS = {"cartpole": "CartPole-v1", "pendulum": "Pendulum-v1", "acrobot": "Acrobot-v1"}


@pytest.mark.parametrize("name", ORIGINALS)
def test_control_tasks_follow_gymnasium_step_for_step(name):
    task, env, endings = make_task(name), gymnasium.make(ORIGINALS[name]).unwrapped, 0
    for seed, policy in enumerate([task.behavior, task.target] * 2):
        observation, _ = env.reset(seed=seed)
        with seeded(seed):
            for _ in range(task.horizon + 30):
                state = torch.from_numpy(np.array(env.state, dtype=float))[None]
                action = policy(torch.from_numpy(observation)[None]).sample()
                observation, reward, terminated, _, _ = env.step(
                    action[0].numpy() if name == "pendulum" else int(action)
                )
                states, rewards, ends = task.simulator.step(state, action)
                np.testing.assert_allclose(task.simulator.observe(states)[0], observation, atol=1e-5)
                assert (rewards.item(), ends.item()) == (pytest.approx(reward, abs=1e-6), terminated)
                if terminated:
                    endings += 1
                    break
    assert endings or name == "pendulum"


@pytest.mark.parametrize("name", ORIGINALS)
def test_control_tasks_start_where_gymnasium_does(name):
    env, starts = gymnasium.make(ORIGINALS[name]).unwrapped, []
    for seed in range(500):
        env.reset(seed=seed)
        starts.append(env.state)
    with seeded(0):
        ours = make_task(name).simulator.reset(5000).numpy()
    levels, reach = [0, 0.25, 0.5, 0.75, 1], ours.max(0)
    np.testing.assert_allclose(np.quantile(ours, levels, 0) / reach, np.quantile(starts, levels, 0) / reach, atol=0.15)


def test_the_cart_falls_off_the_track_where_gymnasiums_does():
    env = gymnasium.make("CartPole-v1").unwrapped
    for place in (2.37, 2.39, -2.43):
        env.reset(seed=0)
        env.state = np.array([place, 1.0, 0.0, 0.0])
        _, _, fell = control.CartPole().step(torch.from_numpy(env.state)[None], torch.tensor([1]))
        assert fell.item() == env.step(1)[2] == (place != 2.37)


@pytest.mark.parametrize(
    ("name", "original"), [("frozenlake", "FrozenLake-v1"), ("taxi", "Taxi-v4"), ("lake8", "FrozenLake8x8-v1")]
)
def test_tables_are_gymnasiums(name, original):
    task, env = make_task(name), gymnasium.make(original)
    logs, moves = task.logs(0, 20), env.unwrapped.P
    following, lasts = logs.observations.roll(-1), logs.offsets + logs.lengths - 1
    following[lasts] = logs.final_observations
    ended = torch.zeros(logs.steps, dtype=torch.bool).index_put_((lasts,), logs.terminated)
    columns = (column.tolist() for column in (logs.observations, logs.actions, following, logs.rewards, ended))
    for state, action, *outcome in zip(*columns, strict=True):
        assert tuple(outcome) in [possible[1:] for possible in moves[state][action]]
    choices = task.target(torch.arange(env.observation_space.n)).probs.double().numpy()
    value = FiniteMDP.from_gymnasium(env).value(choices / choices.sum(1, keepdims=True), horizon=task.horizon)
    assert task.true_value() == (pytest.approx(value, abs=1e-4), 0)


def test_the_sepsis_table_is_the_packages_environment():
    pytest.importorskip("icu_sepsis")
    table, env = make_task("sepsis").simulator, gymnasium.make("Sepsis/ICU-Sepsis-v2")
    dynamics, generator = env.unwrapped.dynamics, np.random.default_rng(0)
    np.testing.assert_array_equal(table.initial, dynamics["d_0"])
    for seed in range(20):
        (state, _), terminated = env.reset(seed=seed), False
        while not terminated:
            action = int(generator.integers(25))
            row = np.bincount(table.successors[state, action], table.probabilities[state, action], 716)
            np.testing.assert_array_equal(row, dynamics["tx_mat"][state, action])
            following, reward, terminated, _, info = env.step(action)
            cell = state, action, table.successors[state, action].tolist().index(following)
            assert (table.rewards[cell], table.endings[cell]) == (reward, terminated)
            np.testing.assert_allclose(table.observe(torch.tensor(following)), info["state_vector"], rtol=1e-6)
            state = following


@pytest.mark.parametrize(("name", "target", "behavior"), [("frozenlake", 0.4223, 0.10), ("sepsis", 0.7097, 0.69)])
def test_exact_values_are_the_known_ones_and_sampled_logs_agree(name, target, behavior):
    task = make_task(name)
    assert task.true_value() == (pytest.approx(target, abs=5e-5), 0)
    logged, _ = task.true_value(task.behavior)
    assert logged == pytest.approx(behavior, abs=0.005)
    returns = task.logs(0, 2000).returns()
    assert abs(returns.mean() - logged) < 4 * returns.std() / 2000**0.5


@pytest.mark.parametrize(("name", "known"), [("cartpole", 90.50), ("pendulum", -153.7), ("acrobot", -90.22)])
def test_rollouts_agree_with_values_measured_in_gymnasium(name, known):
    value, error = make_task(name).true_value(rollouts=3000)
    assert abs(value - known) < 4 * error < 0.05 * abs(known)


def test_the_greedy_policy_is_optimal():
    table = finite.Table.from_gymnasium("FrozenLake-v1")
    assert table.greedy(0.99).tolist() == [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]  # the well-known solution


@pytest.mark.parametrize("name", TASKS)
def test_logs_are_seeded_and_hold_the_behaviors_probabilities(name):
    task, state = make_task(name), torch.get_rng_state()
    logs, again, other = task.logs(1, 8), task.logs(1, 8), task.logs(2, 8)
    assert torch.equal(logs.actions, again.actions) and not torch.equal(logs.actions, other.actions)
    assert torch.equal(state, torch.get_rng_state())
    assert len(logs) == 8 and (logs.terminated | (logs.lengths == task.horizon)).all()
    log_probs = task.behavior(logs.observations).log_prob(logs.actions).reshape(logs.steps, -1).sum(1)
    torch.testing.assert_close(logs.behavior_log_prob, log_probs)


def test_an_unknown_task_is_named():
    with pytest.raises(InputError, match=r"no task 'cartpol'.*cartpole"):
        make_task("cartpol")
