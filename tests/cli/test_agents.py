"""A Stable-Baselines3 agent and a Minari dataset meet on the command line, with no glue."""

import gymnasium as gym
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

HORIZON = 16


def random_episode(env, seed):
    observations, steps = [env.reset(seed=seed)[0]], []
    while not (steps and any(steps[-1][2:])):
        action = env.action_space.sample()
        observation, *outcome, _ = env.step(action)
        observations.append(observation)
        steps.append((action, *outcome))
    return EpisodeBuffer(seed, seed, None, np.array(observations), *map(list, zip(*steps, strict=True)))


@pytest.mark.filterwarnings("ignore:.*is set to None", "ignore:.*env_spec")
def test_ppo_on_a_minari_dataset_agrees_with_its_rollouts(programs, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))
    env = gym.make("CartPole-v1", max_episode_steps=HORIZON)
    env.action_space.seed(0)
    buffers = [random_episode(env, seed) for seed in range(300)]
    minari.create_dataset_from_buffers("cartpole/random-v0", buffers, env=env)
    logged = np.mean([len(buffer.rewards) for buffer in buffers])

    agent = PPO("MlpPolicy", make_vec_env("CartPole-v1", 8), n_steps=64, batch_size=256, learning_rate=3e-3, seed=0)
    agent.learn(3000).save("ppo.zip")
    rollouts = make_vec_env(lambda: gym.make("CartPole-v1", max_episode_steps=HORIZON), 50, seed=1)
    truth, _ = evaluate_policy(agent, rollouts, n_eval_episodes=1000, deterministic=False)

    result = programs.train("data.path=cartpole/random-v0", "policy=sb3", "policy.model=ppo.zip")
    assert truth - logged > 0.6
    assert result["estimate"] == pytest.approx(truth, abs=(truth - logged) / 3)
