import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary
from scipy import stats
from torch import distributions as d

from qmmr_torch.errors import InputError
from qmmr_torch.policies import EpsilonGreedy, Function
from qmmr_torch.policies.target import Target

PLANE = Box(-9, 9, (2,))


def positive(x):
    return x[:, :2].abs() + 0.3


FAMILIES = {
    "normal": lambda x: d.Normal(x[:, :2], 0.5),
    "squashed": lambda x: d.TransformedDistribution(d.Normal(x[:, :2], 0.5), d.TanhTransform()),
    "correlated": lambda x: d.MultivariateNormal(x[:, :2], torch.tensor([[1.0, 0.6], [0.6, 2.0]])),
    "low rank": lambda x: d.LowRankMultivariateNormal(x[:, :2], torch.ones(2, 1), torch.ones(2)),
    "cauchy": lambda x: d.Cauchy(x[:, :2], 0.5),
    "exponential": lambda x: d.Exponential(positive(x)),
    "gamma": lambda x: d.Gamma(positive(x), 2.0),
    "beta": lambda x: d.Beta(positive(x), 2.0),
    "dirichlet": lambda x: d.Dirichlet(positive(x)),
    "student": lambda x: d.StudentT(3.0, x[:, :2], 0.5),
    "mixture": lambda x: d.MixtureSameFamily(
        d.Categorical(torch.tensor([0.3, 0.7]).expand(len(x), 2)),
        d.Independent(d.Normal(torch.stack([x[:, :2], x[:, 1:]], 1), 0.3), 1),
    ),
}


@pytest.mark.parametrize("policy", [*FAMILIES.values(), EpsilonGreedy(FAMILIES["normal"], 0.2)])
def test_a_state_with_a_key_gets_the_same_samples_in_any_batch(logs, policy):
    episodes, keys, part = logs(PLANE, rows=40), torch.arange(40), torch.tensor([31, 2, 17])
    target, states = Target(policy, episodes), episodes.observations
    whole = target.mix(states, 3, keys=keys).actions
    torch.testing.assert_close(target.mix(states[part], 3, keys=keys[part]).actions, whole[part])
    others = target.mix(states, 4, keys=keys), Target(policy, episodes, seed=1).mix(states, 3, keys=keys)
    assert not any(torch.allclose(other.actions, whole) for other in others)


@pytest.mark.parametrize("name", FAMILIES)
def test_keyed_and_single_samples_are_distributed_as_torch_s_own(logs, name):
    states, policy = torch.tensor([0.1, -1.2, 2.0]).expand(3000, 3), FAMILIES[name]
    target = Target(policy, logs(PLANE))
    keyed = target.mix(states, 0, keys=torch.arange(3000)).actions
    torch.manual_seed(0)
    theirs = policy(states).sample()
    for ours in (keyed[:, 0], keyed[:, -1], target.sample(states, 0, torch.Generator().manual_seed(1))):
        for direction in torch.tensor([[1.0, 0], [0, 1], [1, -1]]):
            assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 1e-4


def test_single_samples_are_actions_as_logged_with_the_policy_s_frequencies(logs):
    states, generator = torch.zeros(8000, 3), torch.Generator().manual_seed(0)
    policy = lambda x: d.Categorical(torch.tensor([0.2, 0.0, 0.8]))  # noqa: E731
    actions = Target(policy, logs(Discrete(3, start=5))).sample(states, 0, generator)
    np.testing.assert_allclose(actions.bincount()[5:] / 8000, [0.2, 0, 0.8], atol=0.015)
    blend = Target(EpsilonGreedy(Function(lambda x: x[:, :2], "actions"), 0.25), logs(PLANE))
    assert blend.sample(states, 0, generator).any(1).float().mean() == pytest.approx(0.25, abs=0.015)
    switches = Target(lambda x: d.Bernoulli(torch.full((12,), 0.25)), logs(MultiBinary(12)))
    assert switches.sample(states, 0, generator).float().mean() == pytest.approx(0.25, abs=0.01)
    assert blend.sample(states[:0], 0, generator).shape == (0, 2)


def test_single_samples_depend_on_the_generator_alone(logs):
    episodes = logs(PLANE)
    target, state = Target(lambda x: d.Normal(x[:, :2] + torch.rand(2), 1.0), episodes), torch.get_rng_state()
    generator = torch.Generator().manual_seed(0)
    first, second = (target.sample(episodes.observations, 0, generator) for _ in range(2))
    assert torch.equal(first, target.sample(episodes.observations, 0, generator.manual_seed(0)))
    assert not torch.equal(first, second) and torch.equal(state, torch.get_rng_state())


def test_a_policy_that_cannot_act_at_a_state_says_so(logs):
    states, generator = torch.full((2, 3), -1.0), torch.Generator()
    with pytest.raises(InputError, match="NaN"):
        Target(Function(lambda x: x[:, :2].sqrt(), "actions"), logs(PLANE)).sample(states, 0, generator)
    with pytest.raises(InputError, match="logged rows"):
        Target(np.full((6, 2), 0.5), logs(Discrete(2))).sample(states, 0, generator)
