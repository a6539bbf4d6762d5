"""TorchRL's distributions, against their own samples and densities."""

import multiprocessing

import pytest
import torch
from gymnasium.spaces import Box, Discrete

import qmmr_torch as qmmr
from qmmr_torch.policies.protocol import seeded
from qmmr_torch.policies.target import Target

LOGITS = torch.tensor([0.3, -1.0, 0.0, 1.0])


@pytest.fixture(scope="module")
def library():
    method = multiprocessing.get_start_method(allow_none=True)
    modules = pytest.importorskip("torchrl.modules")
    multiprocessing.set_start_method(method, force=True)  # the import sets it for the whole process
    return modules


@pytest.mark.parametrize(
    ("name", "options", "allowed"),
    [
        ("MaskedCategorical", {"indices": [3, 2]}, [2, 3]),
        ("MaskedCategorical", {"indices": [3, 1, 0, 2]}, [0, 1, 2, 3]),
        ("MaskedCategorical", {"indices": [3, -1, 0], "padding_value": -1}, [0, 3]),
        ("MaskedCategorical", {"mask": [False, True, False, True]}, [1, 3]),
        ("MaskedOneHotCategorical", {"indices": [2, 3]}, [2, 3]),
        ("OneHotCategorical", {}, [0, 1, 2, 3]),
    ],
)
def test_choices_have_the_probabilities_of_the_allowed_actions(library, logs, name, options, allowed):
    def policy(states):
        given = {
            key: torch.tensor([each] * len(states)) if type(each) is list else each for key, each in options.items()
        }
        return getattr(library, name)(logits=LOGITS.repeat(len(states), 1), **given)

    episodes, expected = logs(Discrete(4)), torch.zeros(4)
    expected[allowed] = LOGITS[allowed].softmax(0)
    target = Target(policy, episodes)
    torch.testing.assert_close(target.mix(episodes.observations, 0).probabilities, expected.expand(6, 4))
    found = target.log_prob(episodes.observations, episodes.actions, 0).exp()
    torch.testing.assert_close(found, expected[episodes.actions])


@pytest.mark.parametrize("name", ["TanhNormal", "TruncatedNormal"])
def test_bounded_normals_keep_their_draws_and_densities(library, logs, name):
    def policy(states):
        return getattr(library, name)(states[:, :1], torch.full((len(states), 1), 0.7), low=-2.0, high=1.0)

    episodes = logs(Box(-2, 1, (1,)))
    target, own = Target(policy, episodes, samples=2000), policy(episodes.observations)
    with seeded(0):
        draws = own.sample((20_000,))
    actions = target.mix(episodes.observations, 0).actions
    torch.testing.assert_close(torch.std_mean(actions, 1), torch.std_mean(draws, 0), atol=0.05, rtol=0)
    found = target.log_prob(episodes.observations, episodes.actions, 0)
    torch.testing.assert_close(found, own.log_prob(episodes.actions), atol=1e-4, rtol=1e-4)
    collected = qmmr.collect("Pendulum-v1", policy, episodes=2, horizon=3)
    torch.testing.assert_close(
        collected.behavior_log_prob, policy(collected.observations).log_prob(collected.actions), atol=1e-3, rtol=1e-3
    )


def test_point_masses_are_deterministic(library, logs):
    episodes = logs(Box(-2, 2, (3,)))
    for name, expected in (("Delta", episodes.observations), ("TanhDelta", episodes.observations.tanh())):
        mix = Target(lambda states, name=name: getattr(library, name)(states), episodes).mix(episodes.observations, 0)
        torch.testing.assert_close(mix.actions, expected[:, None])
