"""Real training runs, with and without evaluation."""

import csv
import math
import random

import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize

import qmmr_torch as qmmr
from qmmr_torch.callbacks import D3rlpyEvaluator, StableBaselinesCallback
from qmmr_torch.policies import StableBaselines
from qmmr_torch.policies.randomness import rewound


@pytest.fixture(scope="module")
def logs():
    logs = qmmr.collect("CartPole-v1", qmmr.policies.Uniform(), episodes=60, horizon=2)
    ends = np.arange(120) % 2 == 1
    return qmmr.Episodes.from_transitions(logs.observations, logs.actions, logs.actions.float(), ends, ends & False)


@pytest.fixture(scope="module")
def fitted(logs):
    return qmmr.fit(logs, discriminator=qmmr.Neural(units=16, trained_units=4, training_steps=2, value_network=False))


@pytest.fixture(autouse=True)
def global_seeds_are_put_back():
    with rewound():
        yield


def numbers(result):
    return pytest.approx([result.estimate, *result.interval, float(result.reliable)])


def next_draws():
    return torch.rand(1).item(), np.random.rand(), random.random()  # noqa: NPY002


@pytest.mark.parametrize(
    ("algorithm", "options", "steps"),
    [
        (PPO, {"n_steps": 8, "batch_size": 16, "n_epochs": 2}, [0, 32, 48]),
        (DQN, {"learning_starts": 8, "buffer_size": 64, "train_freq": 2}, [0, 32, 48]),
    ],
)
def test_stable_baselines_logs_the_estimates_and_trains_as_it_would_without(
    fitted, tmp_path, algorithm, options, steps
):
    def train(callback):
        env = VecNormalize(make_vec_env("CartPole-v1", 2))
        model = algorithm("MlpPolicy", env, learning_rate=0.01, policy_kwargs={"net_arch": [8]}, seed=0, **options)
        model.set_logger(configure(str(tmp_path), ["csv"]))
        model.learn(48, callback).logger.close()
        return model, next_draws()

    callback = StableBaselinesCallback(fitted, every=30, deterministic=algorithm is DQN)
    (plain, plain_draws), (model, draws) = train(None), train(callback)
    torch.testing.assert_close(model.policy.state_dict(), plain.policy.state_dict(), atol=0, rtol=0)
    assert (draws, model.policy.training) == (plain_draws, plain.policy.training)
    with (tmp_path / "progress.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["qmmr/estimate"]]
    assert [int(row["time/total_timesteps"]) for row in rows] == [each["step"] for each in callback.history] == steps
    last = [float(rows[-1][f"qmmr/{key}"]) for key in ("estimate", "low", "high", "reliable")]
    assert last == numbers(fitted.evaluate(StableBaselines(model, deterministic=algorithm is DQN)))
    assert last == numbers(callback.result)
    assert last[0] != callback.history[0]["estimate"]


def test_d3rlpy_evaluates_once_an_epoch_and_trains_as_it_would_without(logs, fitted):
    import d3rlpy  # slow to import

    arrays = (each.numpy() for each in (logs.observations, logs.actions, logs.rewards))
    dataset = d3rlpy.dataset.MDPDataset(*arrays, np.arange(120) % 2)

    def train(evaluators):
        d3rlpy.seed(0)
        encoder = d3rlpy.models.VectorEncoderFactory([8], dropout_rate=0.2)
        algo = d3rlpy.algos.DQNConfig(encoder_factory=encoder, learning_rate=0.01).create(device="cpu")
        quiet = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}
        return algo, algo.fit(dataset, 10, 5, evaluators=evaluators, **quiet), next_draws()

    evaluator = D3rlpyEvaluator(fitted)
    (plain, _, plain_draws), (algo, epochs, draws) = train(None), train(evaluator.metrics)
    torch.testing.assert_close(algo.impl.q_function.state_dict(), plain.impl.q_function.state_dict(), atol=0, rtol=0)
    assert draws == plain_draws
    assert [each["step"] for each in evaluator.history] == [5, 10]
    last = [epochs[-1][1][f"qmmr_{key}"] for key in ("estimate", "low", "high", "reliable")]
    assert last == numbers(fitted.evaluate(algo))


def test_a_misfit_stops_at_once_and_a_later_failure_does_not(logs, fitted):
    with pytest.raises(qmmr.InputError, match="do not fit"):
        PPO("MlpPolicy", "Pendulum-v1").learn(1, StableBaselinesCallback(fitted))
    with pytest.raises(qmmr.InputError, match=r"needs the result of qmmr_torch\.fit"):
        D3rlpyEvaluator(logs)
    callback, model = StableBaselinesCallback(fitted), PPO("MlpPolicy", "CartPole-v1")
    model.learn(0, callback)
    model.policy.action_net.bias.data.fill_(math.nan)
    with pytest.warns(UserWarning, match="(?s)cannot be evaluated after 0 training steps.*NaN"):
        model.learn(0, callback)
    assert [math.isnan(each["estimate"]) for each in callback.history] == [False, True]
    assert callback.result is None
