"""Recurrent agents and frame stacks, against what the library's own wrappers and `predict` do."""

import functools
import warnings

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from qmmr_torch import InputError, Recorder
from qmmr_torch.levels.augmenting import prepared
from qmmr_torch.policies import StableBaselines
from qmmr_torch.policies.target import Target
from tests.policies.test_sb3 import PARTS, PIXELS, TORQUE, VECTOR, Noise

SHIFTED = Box(np.float32([1, 10, -3]), np.float32([2, 30, 0]))


class Short(Noise):
    """Episodes of 5 steps."""

    def reset(self, seed=None, options=None):
        self.steps = 0
        return super().reset()

    def step(self, action):
        self.steps += 1
        return self.observation_space.sample(), 0.0, False, self.steps == 5, {}


def trained(algorithm, space, actions, wrappers):
    """A model, its environment, the `VecNormalize` in it if any, and a recorder of the single observations."""
    space.seed(0)
    recorder, normalizer = Recorder(Short(space, actions)), None
    env = DummyVecEnv([lambda: recorder])
    for wrapper in wrappers:
        if wrapper == "stack":
            env = VecFrameStack(env, 3)
        else:
            env = normalizer = VecNormalize(env, norm_obs_keys=["position"] if space is PARTS else None)
    options = {"net_arch": [8]} | ({"lstm_hidden_size": 6, "n_lstm_layers": 2} if algorithm is RecurrentPPO else {})
    kind = "Cnn" if space is PIXELS else "MultiInput" if hasattr(space, "spaces") else "Mlp"
    name = kind + "Lstm" * (algorithm is RecurrentPPO) + "Policy"
    model = algorithm(name, env, n_steps=8, batch_size=8, n_epochs=1, policy_kwargs=options, seed=0).learn(8)
    model.policy.action_net.weight.data *= 50
    if normalizer is not None:
        normalizer.training = False
    return model, env, normalizer, recorder


def acted(model, env, recorder):
    """Logs of three episodes in which the model acts deterministically, through its wrappers."""
    seen, state, starts = env.reset(), None, np.ones(1, bool)
    for _ in range(15):
        actions, state = model.predict(seen, state, starts, deterministic=True)
        seen, _, starts, _ = env.step(actions)
    return recorder.episodes().select(slice(-3, None))


def chosen(policy, logs):
    states, bound = prepared(logs, policy)
    return bound(states.observations).mode


@pytest.mark.parametrize(
    ("algorithm", "space", "wrappers"),
    [
        (PPO, SHIFTED, ["stack"]),
        (PPO, SHIFTED, ["stack", "normalize"]),
        (PPO, SHIFTED, ["normalize", "stack"]),
        (PPO, PIXELS, ["stack"]),
        (PPO, type(PARTS)(position=SHIFTED, speed=VECTOR), ["normalize", "stack"]),
        (RecurrentPPO, SHIFTED, []),
        (RecurrentPPO, PARTS, ["normalize"]),
        (RecurrentPPO, SHIFTED, ["normalize", "stack"]),
    ],
)
def test_agents_with_memory_repeat_their_own_actions(tmp_path, algorithm, space, wrappers):
    model, env, normalizer, recorder = trained(algorithm, space, TORQUE, wrappers)
    logs, statistics = acted(model, env, recorder), normalizer and tmp_path / "statistics.pkl"
    assert len(logs.actions.unique()) > 5
    model.save(tmp_path / "agent.zip")
    if normalizer is not None:
        normalizer.save(statistics)
    with warnings.catch_warnings(action="error"):
        live = chosen(StableBaselines(model, deterministic=True), logs)
        stored = StableBaselines(tmp_path / "agent.zip", True, statistics, frame_stack=3 if "stack" in wrappers else 1)
        torch.testing.assert_close([live, chosen(stored, logs)], [logs.actions] * 2, atol=1e-4, rtol=1e-4)


def test_a_recurrent_agent_s_probabilities_are_the_library_s():
    model, env, _, recorder = trained(RecurrentPPO, VECTOR, Discrete(3), [])
    logs, expected = acted(model, env, recorder), []
    state = torch.zeros(2, 2, 1, 6).unbind()
    with torch.no_grad():
        for row, seen in enumerate(logs.observations.split(1)):
            wrapper, state = model.policy.get_distribution(seen, state, torch.tensor([row % 5 == 0]).float())
            expected.append(wrapper.distribution.probs)
    states, policy = prepared(logs, model)
    torch.testing.assert_close(Target(policy, states).mix(states.observations, 0).probabilities, torch.cat(expected))


def test_a_stack_that_only_the_shapes_suggest_is_pointed_out(logs):
    model = PPO("MlpPolicy", Noise(Box(-1, 1, (6,)), TORQUE))
    with pytest.warns(UserWarning, match="set frame_stack=2"):
        prepared(logs(TORQUE), model)
    with pytest.raises(InputError, match=r"frame_stack=4, but .* 2 of the logged"):
        prepared(logs(TORQUE), StableBaselines(model, frame_stack=4))


def test_the_statistics_that_callbacks_write_are_pointed_out(logs, tmp_path):
    env = VecNormalize(DummyVecEnv([functools.partial(Short, VECTOR, TORQUE)]))
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1)
    model.learn(8, CheckpointCallback(4, tmp_path / "steps", save_vecnormalize=True))
    (tmp_path / "best").mkdir()
    model.save(tmp_path / "best" / "best_model.zip")
    env.save(tmp_path / "best" / "vec_normalize.pkl")
    for file, statistics in [
        ("steps/rl_model_4_steps.zip", "rl_model_vecnormalize_4_steps.pkl"),
        ("steps/rl_model_8_steps.zip", "rl_model_vecnormalize_8_steps.pkl"),
        ("best/best_model.zip", "vec_normalize.pkl"),
    ]:
        with pytest.warns(UserWarning, match=f"vec_normalize=.*{statistics}"):
            Target(StableBaselines(tmp_path / file), logs(TORQUE))
