import copy
import functools
import itertools
import math

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from scipy import stats
from torch import distributions as d
from torch import nn

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.policies import Deterministic, EpsilonGreedy, Function, Uniform
from qmmr_torch.policies.protocol import NoDensity, as_policy, seeded
from qmmr_torch.policies.target import Target


def mix(policy, episodes, step=0, **options):
    return Target(policy, episodes, **options).mix(episodes.observations, step)


def two(x):
    return torch.stack([1 - x[:, 0].sigmoid(), x[:, 0].sigmoid()], 1)


@pytest.mark.parametrize(
    "policy",
    [
        lambda x: d.Categorical(two(x)),
        lambda x: d.Categorical(logits=two(x).log()[:, None]),
        lambda x: d.OneHotCategorical(two(x)),
        lambda x: d.Bernoulli(logits=x[:, 0]),
        lambda x: d.Independent(d.Bernoulli(logits=x[:, :1]), 1),
        lambda x: d.Binomial(1, logits=x[:, 0]),
        lambda x: d.MixtureSameFamily(d.Categorical(two(x)), d.Categorical(torch.eye(2).expand(len(x), 2, 2))),
    ],
)
def test_every_way_to_write_a_coin_gives_the_same_mix(logs, policy):
    episodes = logs(Discrete(2, start=5))
    expected = two(episodes.observations)
    result = mix(policy, episodes)
    assert result.exact and result.actions.tolist() == [[5, 6]]
    torch.testing.assert_close(result.probabilities, expected)
    log_prob = Target(policy, episodes).log_prob(episodes.observations, episodes.actions, 0)
    torch.testing.assert_close(log_prob, expected[range(6), episodes.actions - 5].log())


def test_an_action_that_is_never_taken_has_log_probability_minus_infinity(logs):
    episodes = logs(Discrete(2))
    for policy in (lambda x: d.Categorical(torch.tensor([1.0, 0.0])), lambda x: Deterministic(torch.tensor(0))):
        log_prob = Target(policy, episodes).log_prob(episodes.observations, episodes.actions, 0)
        assert log_prob.tolist() == [0 if action == 0 else -math.inf for action in episodes.actions]


def test_several_choices_multiply_whether_given_apart_or_jointly(logs):
    episodes = logs(MultiDiscrete([2, 3], start=[1, -1]))
    apart = torch.tensor([[0.25, 0.75, 0.0], [0.2, 0.3, 0.5]])
    joint = torch.tensor([first * second for first, second in itertools.product([0.25, 0.75], [0.2, 0.3, 0.5])])
    for policy in (lambda x: d.Categorical(apart.expand(len(x), 2, 3)), lambda x: d.Categorical(joint)):
        result = mix(policy, episodes)
        assert result.actions[0].tolist() == [list(pair) for pair in itertools.product([1, 2], [-1, 0, 1])]
        torch.testing.assert_close(result.probabilities, joint.expand(6, 6))
        expected = [apart[0, first - 1] * apart[1, second + 1] for first, second in episodes.actions]
        log_prob = Target(policy, episodes).log_prob(episodes.observations, episodes.actions, 0)
        torch.testing.assert_close(log_prob.exp(), torch.stack(expected))
        with seeded(0):
            bound = as_policy(policy, episodes.observation_space, episodes.action_space)
            draws = bound(episodes.observations, 0).sample((2000,))
        torch.testing.assert_close(draws.float().mean((0, 1)), torch.tensor([0.75, 1.3]), atol=0.03, rtol=0)


def test_too_many_combinations_are_sampled(logs):
    result = mix(lambda x: d.Bernoulli(torch.full((len(x), 12), 0.25)), logs(MultiBinary(12)))
    assert not result.exact and result.actions.shape == (6, 8, 12)
    assert (result.actions.sum(1) == 2).all()  # stratified: a quarter of the eight draws, in every entry


@pytest.mark.parametrize(
    ("size", "policy"),
    [
        (1, lambda x: d.Normal(x[:, 0], 0.5)),
        (1, lambda x: d.Normal(x[:, :1], 0.5)),
        (1, lambda x: d.Independent(d.Normal(x[:, 0], 0.5), 1)),
        (2, lambda x: d.Normal(x[:, :2], 0.5)),
        (2, lambda x: d.Independent(d.Normal(x[:, :2], 0.5), 1)),
        (2, lambda x: d.MultivariateNormal(x[:, :2], 0.25 * torch.eye(2))),
        (2, lambda x: d.TransformedDistribution(d.Normal(2 * x[:, :2], 1.0), d.AffineTransform(0.0, 0.5))),
    ],
)
def test_every_way_to_write_a_normal_gives_its_mean_spread_and_density(logs, size, policy):
    episodes = logs(Box(-1, 1, (size,)), rows=500)
    mean = episodes.observations[:, :size]
    result = mix(policy, episodes)
    assert result.actions.shape == (500, 8, size) and (result.probabilities == 1 / 8).all()
    torch.testing.assert_close(result.actions.mean(1), mean, atol=1e-3, rtol=0)  # mirrored pairs
    assert stats.kstest((result.actions[:, 0] - mean).flatten() / 0.5, "norm").pvalue > 1e-3
    log_prob = Target(policy, episodes).log_prob(episodes.observations, episodes.actions, 0)
    np.testing.assert_allclose(log_prob, stats.norm.logpdf(episodes.actions, mean, 0.5).sum(1), atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("samples", [3, 4])
def test_samples_keep_the_correlation_between_entries(logs, samples):
    covariance = torch.tensor([[1.0, 0.6], [0.6, 2.0]])
    episodes = logs(Box(-1, 1, (2,)), rows=4000)
    actions = mix(lambda x: d.MultivariateNormal(torch.zeros(2), covariance), episodes, samples=samples).actions
    torch.testing.assert_close(actions.flatten(0, 1).T.cov(), covariance, atol=0.06, rtol=0)


def test_a_mixture_is_sampled_and_a_bounded_density_is_zero_outside(logs):
    episodes = logs(Box(-1, 1, (1,)), rows=1000)
    parts = d.Normal(torch.tensor([-1.0, 1.0]), 0.1)
    actions = mix(lambda x: d.MixtureSameFamily(d.Categorical(torch.tensor([0.2, 0.8])), parts), episodes).actions
    assert actions.mean() == pytest.approx(0.6, abs=0.03)
    target = Target(lambda x: d.Beta(torch.tensor(2.0), torch.tensor(3.0)), episodes)
    log_prob = target.log_prob(episodes.observations, episodes.actions, 0)
    np.testing.assert_allclose(log_prob, stats.beta.logpdf(episodes.actions[:, 0], 2, 3), atol=1e-4)


def test_a_deterministic_real_policy_has_one_action_and_no_density(logs):
    episodes = logs(Box(-1, 1, (1,)))
    target = Target(lambda x: Deterministic(x[:, 0]), episodes)
    assert torch.equal(target.mix(episodes.observations, 0).actions[:, 0, 0], episodes.observations[:, 0])
    with pytest.raises(NoDensity):
        target.log_prob(episodes.observations, episodes.actions, 0)


def test_samples_depend_on_seed_and_step_only_and_leave_the_random_state(logs):
    episodes = logs(Box(-1, 1, (3,)))
    target, state = Target(lambda x: d.Normal(x, 1.0), episodes), torch.get_rng_state()
    first, other, again = (target.mix(episodes.observations, step).actions for step in (0, 1, 0))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert not torch.equal(first, mix(lambda x: d.Normal(x, 1.0), episodes, seed=1).actions)
    assert torch.equal(state, torch.get_rng_state())


def test_large_batches_are_split_and_joined_in_order(logs):
    episodes, sizes = logs(Discrete(2)), []
    observations = torch.randn(70_000, 3, generator=torch.Generator().manual_seed(0))

    def policy(x):
        sizes.append(len(x))
        return d.Categorical(two(x))

    target = Target(policy, episodes)
    torch.testing.assert_close(target.mix(observations, 0).probabilities, two(observations))
    assert target.mix(observations[:0], 0).probabilities.shape == (0, 2)
    assert 0 < min(sizes) <= max(sizes) < 70_000


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.5), nn.Linear(3, 2))

    def forward(self, x, step):
        return d.Categorical(logits=self.body(x) * step)


@pytest.mark.parametrize(
    "wrap", [lambda net: net, functools.partial, lambda net: net.forward, lambda net: lambda x, *, step: net(x, step)]
)
def test_a_module_runs_in_eval_mode_on_float64_logs_and_is_left_as_it_was(logs, wrap):
    episodes = logs(Discrete(2), observations=np.random.default_rng(0).normal(size=(6, 3)))
    network = Network()
    network.body[2].eval()
    twin = copy.deepcopy(network).eval()
    result = mix(wrap(network), episodes, step=2)
    torch.testing.assert_close(result.probabilities, twin(episodes.observations.float(), 2).probs)
    assert not result.probabilities.requires_grad
    assert [layer.training for layer in network.body] == [True, True, False]
    torch.testing.assert_close(network.state_dict(), twin.state_dict())


def test_a_step_that_partial_fills_in_is_kept(logs):
    result = mix(functools.partial(Network(), step=0), logs(Discrete(2)), step=5)
    assert (result.probabilities == 0.5).all()


def test_the_logs_arrive_as_logged_and_survive_a_policy_that_writes_into_them(logs):
    observations = np.random.default_rng(0).normal(size=(6, 3))
    episodes = logs(Discrete(3), observations=observations.copy())
    assert mix(lambda x: d.Categorical(logits=x.zero_()), episodes).probabilities.dtype == torch.float64
    np.testing.assert_array_equal(episodes.observations, observations)


@pytest.mark.parametrize("space", [Discrete(3), MultiDiscrete([2, 3]), Box(-1, 1, (2,))])
def test_the_default_device_is_never_used(logs, space):
    episodes = logs(space)
    policy = EpsilonGreedy(Function(lambda x: episodes.actions, "actions"), 0.5)
    expected = mix(policy, episodes), Target(Uniform(), episodes).log_prob(episodes.observations, episodes.actions, 0)
    with torch.device("meta"):
        result = mix(policy, episodes)
        log_prob = Target(Uniform(), episodes).log_prob(episodes.observations, episodes.actions, 0)
    assert torch.equal(result.actions, expected[0].actions) and torch.equal(log_prob, expected[1])


@pytest.mark.parametrize(
    ("policy", "last"),
    [
        (lambda x: d.Categorical(torch.ones(len(x), 4)), [0.25] * 4),
        (lambda x: Deterministic(x[:, 0].long()), [0, 0, 0, 1]),
        (EpsilonGreedy(lambda x: Deterministic(x[:, 0].long()), 0.4), [0.1, 0.1, 0.1, 0.7]),
    ],
)
def test_an_inferred_action_space_grows_to_hold_the_policy(policy, last):
    episodes = Episodes.from_transitions([[0.0], [1.0], [3.0]], [0, 1, 1], [0.0] * 3, [True] * 3, [False] * 3)
    target = Target(policy, episodes)
    assert target.action_space.counts == (4,)
    assert target.mix(episodes.observations, 0).probabilities[-1].tolist() == pytest.approx(last)


@pytest.mark.parametrize(
    ("space", "policy", "message"),
    [
        (Discrete(3), lambda x: x, "returned a Tensor of shape .6, 3.*Function"),
        (Discrete(3), lambda x: d.Categorical(two(x)), "do not fit.*among 2"),
        (Discrete(3), lambda x: d.Normal(x[:, 0], 1.0), "do not fit.*Normal"),
        (Discrete(3), lambda x: d.Poisson(torch.ones(len(x))), "other actions"),
        (Discrete(3), lambda x: d.Categorical(logits=x[:2]), "for 6 observations"),
        (Discrete(3), lambda x: Deterministic(torch.tensor(-1)), "outside their range"),
        (Discrete(3), lambda x: Deterministic(x[:, 0]), "whole numbers"),
        (Discrete(3), lambda x: d.Categorical(x), "Q-values"),
        (Discrete(3), lambda x: d.Categorical(x, validate_args=False), "negative"),
        (Discrete(3), lambda x: d.Categorical(logits=x.log()), "NaN"),
        (Discrete(3), lambda x: d.Categorical(logits=x.log(), validate_args=False), "NaN.*of 6 observations"),
        (Discrete(3), nn.Linear(5, 3), r"failed at step 0 on observations \(float32 .6, 3"),
        (Discrete(3), Network, "Pass an instance"),
        (Discrete(3), "agent.zip", "StableBaselines"),
        (Discrete(3), None, "not a policy"),
        (MultiDiscrete([2, 3]), lambda x: d.Categorical(torch.ones(len(x), 2, 3)), "outside their range"),
        (MultiDiscrete([20, 30]), lambda x: d.Categorical(torch.ones(len(x), 2, 30)), "outside their range"),
        (Box(-1, 1, (2,)), lambda x: d.Categorical(two(x)), "discrete"),
        (Box(-1, 1, (2,)), lambda x: d.Normal(x, 1.0), r"shape \[6, 3\].*shape \[2\]"),
        (Box(-1, 1, (3,)), lambda x: Deterministic(x / 0), "infinite"),
    ],
)
def test_mistakes_are_named(logs, space, policy, message):
    with pytest.raises(InputError, match=message):
        mix(policy, logs(space))
