"""The section "Monte-Carlo Policy Evaluation and Importance Sampling"."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import norm
from torch.distributions import Normal

import qmmr_torch as qmmr
from tests.solvers.cases import Case, Given, finite, linear, seeds

classes = pytest.mark.parametrize(
    "make",
    [linear, finite, lambda table: qmmr.Tabular(), lambda table: qmmr.Kernel()],
    ids=["linear", "finite", "tabular", "kernel"],
)


def ratios(case):
    return (case.target / case.behavior)[case.pairs] * case.present


@classes
def test_unit_weights_on_a_deterministic_policy_s_own_logs_have_no_loss_and_give_monte_carlo(make):
    case = Case(0, ending=0.1)
    case.behavior = case.target = np.eye(3)[[0, 2, 1, 2]]
    result = case.log().evaluate(make(case.table(3)), Given(np.ones((4, case.n))))
    assert_allclose(result.matching_loss, 0, atol=1e-9)
    assert_allclose(result.estimate, case.rewards.sum(0).mean())


def test_unit_weights_on_a_stochastic_policy_s_own_logs_have_no_loss_only_against_the_sampled_target():
    case, unit = Case(0), Given(np.ones((4, 200)))
    case.target = case.behavior
    assert case.evaluate(qmmr.Tabular(), unit).matching_loss.min() > 0.01
    result = case.evaluate(qmmr.Tabular(), qmmr.ImportanceSampled(unit), case.episodes(probabilities=True))
    assert_allclose(result.matching_loss, 0, atol=1e-12)
    assert_allclose(result.estimate, case.rewards.sum(0).mean())


@classes
def test_cumulative_importance_weights_have_no_loss_and_give_per_decision_importance_sampling(make):
    case = Case(1, ending=0.1)
    episodes, weights = case.episodes(probabilities=True), ratios(case).cumprod(0)
    result = case.evaluate(make(case.table(3)), qmmr.ImportanceSampled(Given(weights)), episodes, discount=0.9)
    assert_allclose(result.matching_loss, 0, atol=1e-12)
    assert_allclose(result.estimate, 0.9 ** np.arange(4) @ (weights * case.rewards).mean(1))
    assert_allclose(result.estimate, qmmr.baselines.pdis(episodes, case.policy, discount=0.9).estimate)


def test_cumulative_density_ratios_have_no_loss_with_continuous_actions():
    states, actions, rewards = np.random.default_rng(0).normal(size=(3, 50, 2))
    last = np.tile([False, True], 50)
    episodes = qmmr.Episodes.from_transitions(
        states.reshape(-1, 1), actions.reshape(-1, 1), rewards.ravel(), last, last, None, norm.logpdf(actions).ravel()
    )
    weights = (norm.pdf(actions, 0.3 * states, 0.8) / norm.pdf(actions)).cumprod(1).T
    solver = qmmr.ImportanceSampled(Given(weights))
    result = qmmr.evaluate(episodes, lambda s: Normal(0.3 * s, 0.8), discriminator=qmmr.Kernel(rank=32), solver=solver)
    assert_allclose(result.matching_loss, 0, atol=1e-10)


@seeds
def test_the_least_weights_are_the_projection_of_the_importance_weights_and_no_larger(seed):
    case = Case(seed, ending=0.1)
    table = case.table(5)
    result = case.evaluate(linear(table), qmmr.ImportanceSampled(), case.episodes(probabilities=True))
    weights = np.ones(case.n)
    for step, ratio in enumerate(ratios(case)):
        x = case.logged(table, step)
        weights = x @ np.linalg.lstsq(x, weights * ratio, rcond=None)[0]
        assert_allclose(result.weights[step], weights, atol=1e-10)
    assert (result.second_moment.numpy() < np.sqrt((ratios(case).cumprod(0) ** 2).mean(1))).all()


@pytest.mark.parametrize("solver", [qmmr.Exact(), qmmr.ProjectedGradient()], ids=["exact", "automatic"])
def test_the_sampled_target_finds_the_true_value_with_cut_episodes(solver):
    case = Case(0, n=20_000, horizon=3, ending=0.1, cutting=0.3)
    result = case.evaluate(qmmr.Tabular(), qmmr.ImportanceSampled(solver), case.episodes(probabilities=True))
    assert_allclose(result.estimate, case.value(), rtol=0.04)


def test_logs_and_targets_without_usable_ratios_are_refused():
    case, solver = Case(0, n=20), qmmr.ImportanceSampled()
    with pytest.raises(qmmr.InputError, match="behavior's probabilities, and these logs have none"):
        case.evaluate(qmmr.Tabular(), solver)
    episodes = case.episodes(probabilities=True)
    with pytest.raises(qmmr.InputError, match="overflow at step 0"):
        case.evaluate(qmmr.Tabular(), solver, replace(episodes, behavior_log_prob=episodes.behavior_log_prob - 500))
    values, last = torch.linspace(-1, 1, 20)[:, None], [True] * 20
    episodes = qmmr.Episodes.from_transitions(values, values, values, last, last, None, -values.square())
    deterministic = qmmr.policies.Function(lambda states: states / 2, returns="actions")
    with pytest.raises(qmmr.InputError, match="target's density"):
        qmmr.evaluate(episodes, deterministic, discriminator=qmmr.Kernel(), solver=solver)
