import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from torch.distributions import Categorical, Normal

from qmmr_torch.data.collection import collect
from qmmr_torch.data.loading import load
from qmmr_torch.data.recording import Recorder
from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError
from qmmr_torch.policies import EpsilonGreedy, Function


class Countdown(gym.Env):
    """Lasts 1 or 9 steps with equal chance, pays its action, and reuses its observation's buffer."""

    observation_space = spaces.Dict(time=spaces.Box(0, 9, (1,)), length=spaces.Discrete(9, start=1))
    action_space = spaces.Discrete(2, start=5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = {"time": np.zeros(1, np.float32), "length": int(self.np_random.choice([1, 9]))}
        return self.state, {}

    def step(self, action):
        assert self.action_space.contains(action)
        assert self.state["time"][0] < self.state["length"]
        self.state["time"] += 1
        return self.state, float(action), bool(self.state["time"][0] == self.state["length"]), False, {}


def coin(observations):
    return Categorical(torch.tensor([0.25, 0.75], device="cpu").expand(len(observations), 2))


def on_time(observations, step):
    assert (observations["time"] == step).all()
    return coin(observations["time"])


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_every_row_is_a_transition_and_short_episodes_are_not_favored(mode):
    env = Countdown() if mode is None else SyncVectorEnv([Countdown] * 64, copy=False, autoreset_mode=mode)
    episodes = collect(env, on_time, episodes=150)
    assert len(episodes) == 150
    assert episodes.terminated.all()
    assert episodes.observations["time"][:, 0].tolist() == [t for length in episodes.lengths for t in range(length)]
    assert torch.equal(episodes.observations["length"][episodes.offsets], episodes.lengths)
    assert torch.equal(episodes.final_observations["time"][:, 0].long(), episodes.lengths)
    assert torch.equal(episodes.rewards.long(), episodes.actions)
    torch.testing.assert_close(episodes.behavior_log_prob.exp(), torch.where(episodes.actions == 5, 0.25, 0.75))
    assert (episodes.lengths == 9).double().mean() == pytest.approx(0.5, abs=0.13)


def test_cartpole_logs_replay_in_the_ordinary_environment():
    episodes = collect("CartPole-v1", coin, episodes=20, horizon=12)
    assert 0 < episodes.terminated.sum() < 20
    assert (episodes.lengths[~episodes.terminated] == 12).all()
    env = gym.make("CartPole-v1").unwrapped
    for index in range(20):
        episode = episodes.select([index])
        env.reset()
        env.state = episode.observations[0].double().numpy()
        states, _, flags, *_ = zip(*(env.step(action) for action in episode.actions.tolist()), strict=True)
        logged = torch.cat([episode.observations[1:], episode.final_observations])
        np.testing.assert_allclose(np.array(states), logged, atol=1e-4)
        assert list(flags) == [False] * (len(flags) - 1) + [episode.terminated.item()]


@pytest.mark.parametrize("name", ["CartPole-v1", "Pendulum-v1"])
def test_seeds_repeat_do_not_overlap_and_leave_the_caller_alone(name):
    def policy(observations):
        return coin(observations) if name == "CartPole-v1" else Normal(observations[:, 0], 1.0)

    state = torch.get_rng_state()
    first, again, neighbor = (collect(name, policy, episodes=70, horizon=2, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first.observations, again.observations)
    assert torch.equal(first.actions, again.actions)
    assert len(torch.cat([first.observations[::2], neighbor.observations[::2]]).unique(dim=0)) == 140


def test_box_actions_are_logged_unclipped_and_sent_clipped():
    recorder = Recorder(gym.make("Pendulum-v1"))
    episodes = collect(recorder, lambda observations: Normal(observations[:, 0], 3.0), episodes=3, horizon=10)
    assert episodes.actions.abs().max() > 2
    assert episodes.action_space == Space((1,), low=(-2,), high=(2,))
    expected = Normal(episodes.observations[:, 0], 3.0).log_prob(episodes.actions[:, 0])
    torch.testing.assert_close(episodes.behavior_log_prob, expected)
    assert torch.equal(recorder.episodes().actions, episodes.actions.clamp(-2, 2))
    assert torch.equal(recorder.episodes().final_observations, episodes.final_observations)


def test_deterministic_policies_can_be_logged_and_saved(tmp_path):
    from qmmr_torch.policies import Function

    steady = Function(lambda observations: observations[:, :1], returns="actions")
    assert collect("Pendulum-v1", steady, episodes=2, horizon=3).behavior_log_prob is None
    greedy = Function(lambda observations: (observations[:, 2] > 0).long(), returns="actions")
    collect("CartPole-v1", greedy, episodes=9, horizon=5).save(tmp_path / "logs.npz")
    episodes = load(tmp_path / "logs.npz")
    assert torch.equal(episodes.actions, (episodes.observations[:, 2] > 0).long())


def test_a_horizon_past_the_time_limit():
    def still(observations):
        return Normal(observations[:, 0] * 0, 0.1)

    assert collect("Pendulum-v1", still, episodes=2, horizon=205).lengths.tolist() == [205, 205]
    with pytest.warns(UserWarning, match="max_episode_steps=8"):
        collect(gym.make("Pendulum-v1", max_episode_steps=5), still, episodes=1, horizon=8)


@pytest.mark.parametrize("vector", [False, True])
def test_blackjack_is_one_integer_tensor(vector):
    env = gym.make_vec("Blackjack-v1", 3, vector_kwargs={"autoreset_mode": "SameStep"}) if vector else "Blackjack-v1"
    episodes = collect(env, coin, episodes=30)
    assert episodes.observation_space == Space((3,), (32, 11, 2))
    assert episodes.observations[:, 0].min() >= 4
    assert torch.equal(episodes.final_observations[:, 1], episodes.observations[episodes.offsets, 1])


def test_an_endless_episode_asks_for_a_horizon(monkeypatch):
    monkeypatch.setattr("qmmr_torch.data.collection.MAX_OPEN_ENDED_STEPS", 20)
    with pytest.raises(InputError, match="Give collect a horizon"):
        collect("CliffWalking-v1", lambda states: Categorical(torch.eye(4)[states * 0]), episodes=1)


def test_collection_ignores_the_default_device():
    with torch.device("meta"):
        assert collect("CartPole-v1", coin, episodes=3, horizon=4).returns().tolist() == [4, 4, 4]


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        ("CartPol-v1", {}, "Cannot make the environment 'CartPol-v1'"),
        (Countdown, {}, "needs a Gymnasium id"),
        ("CartPole-v1", {"episodes": 0}, "episodes must be"),
        ("CartPole-v1", {"horizon": 2.5}, "horizon must be"),
        ("CartPole-v1", {"seed": -1}, "seed must be"),
        ("Acrobot-v1", {"episodes": 2}, "3"),
    ],
)
def test_mistakes_are_named(env, settings, message):
    with pytest.raises(InputError, match=message):
        collect(env, coin, **settings)


def test_recorder_keeps_the_users_own_loop():
    env = Recorder(Countdown())
    with pytest.raises(InputError, match="no episodes"):
        env.episodes()
    lengths = []
    for seed in range(6):
        lengths.append(env.reset(seed=seed)[0]["length"])
        for _ in range(min(lengths[-1], 4)):
            env.step(6)
    env.reset()
    episodes = env.episodes()
    assert set(lengths) == {1, 9}
    assert episodes.terminated.tolist() == [length == 1 for length in lengths]
    assert episodes.returns().tolist() == [6 * min(length, 4) for length in lengths]
    assert episodes.observations["time"][episodes.offsets].sum() == 0
    assert episodes.action_space == Space((), (2,), (5,))


def test_a_policy_without_a_density_logs_no_probabilities():
    still = Function(lambda observations: torch.zeros(len(observations), 1), returns="actions")
    episodes = collect("Pendulum-v1", EpsilonGreedy(still, 0.25), episodes=20, horizon=20)
    assert episodes.behavior_log_prob is None
    assert (episodes.actions != 0).float().mean() == pytest.approx(0.25, abs=0.07)


def test_an_id_is_the_task_of_gym_make_whatever_its_vector_version_is():
    def another_task(num_envs, **options):
        return gym.make_vec("CartPole-v1", num_envs)

    gym.register("Countdown-v0", Countdown, vector_entry_point=another_task, disable_env_checker=True)
    try:
        logs = collect("Countdown-v0", lambda seen: Categorical(torch.ones(2)), episodes=4, horizon=20)
    finally:
        del gym.registry["Countdown-v0"]
    assert set(logs.observations) == {"time", "length"} and set(logs.lengths.tolist()) <= {1, 9}
