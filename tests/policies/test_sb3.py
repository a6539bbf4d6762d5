import functools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from scipy import stats
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from qmmr_torch.errors import InputError
from qmmr_torch.policies import StableBaselines
from qmmr_torch.policies.protocol import NoDensity, as_policy, seeded
from qmmr_torch.policies.target import Target

VECTOR = Box(-5, 5, (3,))
TORQUE = Box(np.float32([-0.5, 0]), np.float32([1, 3]))
PIXELS = Box(0, 255, (36, 36, 3), np.uint8)
PARTS = Dict(position=VECTOR, room=Discrete(4))


class Noise(gym.Env):
    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, False, False, {}


def agent(algorithm, observation_space, action_space, normalize=False, **options):
    kind = "MultiInputPolicy" if observation_space is PARTS else "CnnPolicy" if observation_space is PIXELS else None
    options |= {"buffer_size": 10} if algorithm in (DQN, SAC, TD3) else {"n_steps": 64}
    environment = DummyVecEnv([functools.partial(Noise, observation_space, action_space)])
    if normalize:
        environment = VecNormalize(environment, norm_obs_keys=["position"] if observation_space is PARTS else None)
    model = algorithm(kind or "MlpPolicy", environment, policy_kwargs={"net_arch": [16]}, seed=0, **options)
    if hasattr(model.policy, "action_net"):
        model.policy.action_net.weight.data *= 100  # a fresh policy is too near to uniform to tell mistakes apart
    return model


def observed(space, rows=20):
    space.seed(0)
    items = [space.sample() for _ in range(rows)]
    return {key: np.array([item[key] for item in items]) for key in space} if space is PARTS else np.array(items)


def chosen(policy, episodes):
    mix = Target(policy, episodes).mix(episodes.observations, 0)
    assert (mix.probabilities.amax(1) == 1).all()
    return mix.actions[0, mix.probabilities.argmax(1)] if mix.exact else mix.actions[:, 0]


@pytest.mark.parametrize(
    ("algorithm", "observation_space", "action_space"),
    [
        (PPO, VECTOR, Discrete(3)),
        (PPO, VECTOR, TORQUE),
        (PPO, PARTS, MultiDiscrete([2, 3])),
        (PPO, PIXELS, Discrete(3)),
        (A2C, Discrete(7), Discrete(3)),
        (A2C, VECTOR, MultiBinary(3)),
        (DQN, VECTOR, Discrete(3)),
        (SAC, VECTOR, TORQUE),
        (TD3, PARTS, TORQUE),
    ],
)
def test_deterministic_actions_are_those_of_predict(logs, tmp_path, algorithm, observation_space, action_space):
    model, observations = agent(algorithm, observation_space, action_space), observed(observation_space)
    episodes = logs(action_space, observation_space, observations)
    model.save(tmp_path / "agent")
    expected = model.predict(observations, deterministic=True)[0]
    model.policy.set_training_mode(True)
    torch.rand(1)
    states = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    for source in (model, tmp_path / "agent.zip"):
        np.testing.assert_allclose(chosen(StableBaselines(source, deterministic=True), episodes), expected, atol=1e-6)
    assert model.policy.training and torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()  # noqa: NPY002


@pytest.mark.parametrize("action_space", [Discrete(3), MultiDiscrete([2, 3]), MultiBinary(3), TORQUE])
def test_log_probabilities_are_those_of_evaluate_actions(logs, action_space):
    model, episodes = agent(PPO, VECTOR, action_space), logs(action_space, VECTOR, observed(VECTOR))
    expected = model.policy.evaluate_actions(episodes.observations, episodes.actions.float())[1]
    torch.testing.assert_close(Target(model, episodes).log_prob(episodes.observations, episodes.actions, 0), expected)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_sampled_real_actions_are_distributed_as_those_of_predict(logs, algorithm):
    model, observations = agent(algorithm, VECTOR, TORQUE), np.tile(np.float32([0.1, -0.2, 0.3]), (3000, 1))
    episodes = logs(TORQUE, VECTOR, observations[:2])
    ours, theirs = Target(model, episodes).mix(torch.from_numpy(observations), 0), model.predict(observations)[0]
    for entry in range(2):
        assert stats.ks_2samp(ours.actions[:, 0, entry], theirs[:, entry]).pvalue > 1e-3


def test_a_clipped_action_has_the_probability_of_the_tail(logs):
    space = Box(-0.5, 0.5, (1,))
    model, episodes = agent(PPO, VECTOR, space), logs(space, VECTOR, np.zeros((2, 3), np.float32))
    bounds = torch.tensor([[-0.5], [0.5]])
    shares = (model.predict(np.zeros((20_000, 3), np.float32))[0] == bounds.numpy().T).mean(0)
    np.testing.assert_allclose(
        Target(model, episodes).log_prob(episodes.observations, bounds, 0).exp(), shares, atol=0.015
    )
    with seeded(0):
        draws = as_policy(model, episodes.observation_space, episodes.action_space)(episodes.observations).sample((50,))
    assert draws.abs().max() == 0.5


@pytest.mark.parametrize("use_sde", [False, True])
def test_sac_density_is_the_library_s_in_the_units_of_the_task(logs, tmp_path, use_sde):
    model, episodes = agent(SAC, VECTOR, TORQUE, use_sde=use_sde), logs(TORQUE, VECTOR, observed(VECTOR) / 5)
    model.save(tmp_path / "agent")
    with torch.no_grad():
        squashed, expected = model.actor.action_log_prob(episodes.observations)
    actions = torch.from_numpy(model.policy.unscale_action(squashed.numpy()))
    log_prob = Target(StableBaselines(tmp_path / "agent"), episodes).log_prob(episodes.observations, actions, 0)
    np.testing.assert_allclose(log_prob, expected - np.log(0.75 * 1.5), atol=5e-3)


def test_td3_has_no_density_and_dqn_explores_as_predict_does(logs, tmp_path):
    episodes = logs(TORQUE)
    with pytest.raises(NoDensity):
        Target(agent(TD3, VECTOR, TORQUE), episodes).log_prob(episodes.observations, episodes.actions, 0)
    model, episodes = agent(DQN, VECTOR, Discrete(3)), logs(Discrete(3))
    model.exploration_rate = 0.6
    model.save(tmp_path / "agent")
    shares = np.bincount([model.predict(episodes.observations[0].numpy())[0] for _ in range(1500)]) / 1500
    for policy in (model, StableBaselines(tmp_path / "agent.zip")):
        np.testing.assert_allclose(
            Target(policy, episodes).mix(episodes.observations, 0).probabilities[0], shares, atol=0.05
        )


@pytest.mark.parametrize("space", [VECTOR, PARTS])
def test_vec_normalize_statistics_apply_from_the_model_an_object_or_a_file(logs, tmp_path, space):
    model, observations = agent(TD3, space, TORQUE, normalize=True), observed(space)
    normalizer, episodes = model.get_vec_normalize_env(), logs(TORQUE, space, observations)
    model.learn(8)
    normalizer.save(tmp_path / "statistics.pkl")
    model.save(tmp_path / "agent")
    expected = model.predict(normalizer.normalize_obs(observations))[0]
    assert not np.allclose(expected, model.predict(observations)[0], atol=0.01)
    for statistics in (normalizer, str(tmp_path / "statistics.pkl")):
        policy = StableBaselines(tmp_path / "agent.zip", vec_normalize=statistics)
        np.testing.assert_allclose(chosen(policy, episodes), expected, atol=1e-6)
    np.testing.assert_allclose(chosen(model, episodes), expected, atol=1e-6)


def test_mistakes_are_named(logs, tmp_path):
    model = agent(PPO, VECTOR, Discrete(3))
    (tmp_path / "notes.zip").write_text("not a model")
    for policy, episodes, message in [
        (model, logs(TORQUE), "do not fit.*Discrete"),
        (StableBaselines(model, deterministic=True), logs(Discrete(4)), "do not fit.*one of 4"),
        (model, logs(Discrete(3), observations=np.zeros((6, 5))), "failed at step 0.*shape"),
        (StableBaselines(tmp_path / "notes.zip"), logs(Discrete(3)), "Cannot load.*notes.zip"),
        (StableBaselines(model, vec_normalize=tmp_path / "none.pkl"), logs(Discrete(3)), "Cannot load.*none.pkl"),
    ]:
        with pytest.raises(InputError, match=message):
            Target(policy, episodes).mix(episodes.observations, 0)
