"""Every baseline against values that are known exactly."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from qmmr_torch import Episodes, InputError
from qmmr_torch.baselines import BASELINES, critic, neural_fqe, pooled, wdr
from qmmr_torch.policies import Deterministic
from tests.baselines import dice

CLOSED_FORM = ["on_policy", "is", "pdis", "wis", "wpdis", "tabular_fqe", "linear_fqe", "mwl"]
NEED_RATIOS = ["is", "pdis", "wis", "wpdis", "wdr"]
LOGS = {"whole": {}, "cut": {"cuts": (1, 2, 3)}, "cut, with last states": {"cuts": (1, 3), "final_observations": True}}


@pytest.fixture
def untrained(monkeypatch):
    monkeypatch.setattr(critic, "UPDATES", 1)
    monkeypatch.setattr(critic, "FIRST_UPDATES", 1)
    monkeypatch.setattr(pooled, "UPDATES", (2, 2))


@pytest.mark.parametrize("logs", LOGS)
@pytest.mark.parametrize("name", CLOSED_FORM)
def test_population_logs_give_the_true_value(name, logs):
    options = {"ridge": 0.0} if name in ("linear_fqe", "mwl") else {}
    for horizon, discount in ((3, 1.0), (2, 0.7), (1, 1.0)):
        found = BASELINES[name](dice.logs(**LOGS[logs]), dice.target, horizon=horizon, discount=discount, **options)
        truth = dice.value(dice.BEHAVIOR if name == "on_policy" else dice.TARGET, horizon, discount)
        assert found.estimate == pytest.approx(truth, abs=1e-9)


@pytest.mark.parametrize("logs", LOGS)
def test_right_ratios_make_up_for_a_wrong_critic(logs, untrained, monkeypatch):
    monkeypatch.setattr(critic, "_ridge", lambda design, targets: design.new_zeros(design.shape[1]))
    episodes, truth = dice.logs(**LOGS[logs]), dice.value(discount=0.9)
    assert abs(neural_fqe(episodes, dice.target, discount=0.9).estimate - truth) > 0.1
    assert wdr(episodes, dice.target, discount=0.9).estimate == pytest.approx(truth, abs=1e-6)


def test_a_right_critic_makes_up_for_wrong_ratios():
    episodes = dice.logs(cuts=(1, 2, 3))
    episodes = replace(episodes, behavior_log_prob=torch.full_like(episodes.rewards, -0.7))
    assert abs(BASELINES["wpdis"](episodes, dice.target).estimate - dice.value()) > 0.1
    assert wdr(episodes, dice.target).estimate == pytest.approx(dice.value(), abs=0.03)


def test_neural_fqe_fits_the_population_without_probabilities():
    episodes = replace(dice.logs(cuts=(1, 2, 3)), behavior_log_prob=None)
    assert neural_fqe(episodes, dice.target, discount=0.8).estimate == pytest.approx(dice.value(discount=0.8), abs=0.03)


def drifting_logs(count=600):
    """s' = s + a and r = 1000 − 50·s², for two steps, with observations in two badly scaled parts."""
    first, *actions = np.random.default_rng(0).normal(size=(3, count))
    states, actions = np.stack([first, first + actions[0]], 1).reshape(-1, 1), np.stack(actions, 1).reshape(-1, 1)
    observations = {"place": 1e4 * states, "constant": np.full(2 * count, 7.0)}
    ends, log_probs = np.arange(2 * count) % 2 == 1, -(actions[:, 0] ** 2 + np.log(2 * np.pi)) / 2
    rewards = 1000 - 50 * states[:, 0] ** 2
    return Episodes.from_transitions(observations, actions, rewards, ends, ends, None, log_probs), first


@pytest.mark.parametrize(("name", "tolerance"), [("linear_fqe", 0.5), ("mwl", 0.5), ("neural_fqe", 2), ("wdr", 2)])
def test_real_actions_and_nested_observations(name, tolerance):
    episodes, first = drifting_logs()
    truth = 2000 - 50 * (1.25 * np.mean(first**2) + 0.3**2)  # the logs' own mean is 80 lower
    found = BASELINES[name](episodes, lambda seen: Normal(-seen["place"] / 2e4, 0.3))
    assert found.estimate == pytest.approx(truth, abs=tolerance)


@pytest.mark.parametrize("name", BASELINES)
def test_a_run_is_repeatable_and_touches_no_global_state(name, untrained):
    episodes, state = dice.sample(60, 0), torch.get_rng_state()
    first = BASELINES[name](episodes, dice.target, seed=3)
    with torch.device("meta"), torch.no_grad():  # a tensor made without a device would fail here
        assert BASELINES[name](episodes, dice.target, seed=3, device="cpu") == first
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("name", BASELINES)
def test_one_episode_and_a_horizon_past_its_termination(name, untrained):
    episodes = Episodes.from_transitions([0, 1], [0, 0], [2.0, 3.0], [0, 1], [0, 0], None, np.log([0.5, 0.5]))
    options = {"updates": 150} if name == "pooled_fqe" else {}
    found = BASELINES[name](episodes, np.array([[1.0, 0.0], [1.0, 0.0]]), horizon=5, **options)
    assert found.estimate == pytest.approx({"is": 20, "pdis": 16}.get(name, 5), abs=0.02 if options else 1e-3)
    assert found.interval is None


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", BASELINES)
def test_a_gpu_agrees_with_the_cpu(name):
    episodes, policy = dice.logs(cuts=(1, 3), final_observations=True), dice.TARGET[0]
    rows = policy[episodes.observations.numpy()]
    cpu, gpu = (BASELINES[name](episodes, rows, device=device).estimate for device in ("cpu", "cuda"))
    assert gpu == pytest.approx(cpu, abs=0.02)


@pytest.mark.parametrize("name", NEED_RATIOS)
def test_ratios_need_probabilities_and_a_density(name):
    with pytest.raises(InputError, match="behavior policy's probabilities"):
        BASELINES[name](replace(dice.logs(), behavior_log_prob=None), dice.target)
    with pytest.raises(InputError, match="no density"):
        BASELINES[name](drifting_logs()[0], lambda seen: Deterministic(seen["place"]))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("on_policy", {"horizon": 4}, "longer than the longest"),
        ("pdis", {"discount": 1.5}, "discount"),
        ("wis", {"confidence": 1}, "confidence"),
        ("neural_fqe", {"seed": -1}, "seed"),
        ("linear_fqe", {"ridge": -1}, "ridge"),
        ("linear_fqe", {"features": "onehot"}, "must be a function"),
        ("linear_fqe", {"features": lambda states, actions: states}, r"must return \[\d+, d\] at step 2"),
        ("mwl", {"features": lambda states, actions: states[:, None] / 0}, "NaN or infinite values at step 0"),
        ("mwl", {"reward_range": (0, 3)}, "does not hold the logged rewards"),
        ("mwl", {"reward_range": 3}, r"must be \(low, high\)"),
    ],
)
def test_bad_settings_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        BASELINES[name](dice.logs(), dice.target, **options)
