"""Theorem 1's bound and the tight one: their formulas, their order, and how often they hold."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import binom, norm

import qmmr_torch as qmmr
from qmmr_torch.estimator.bounds import theorem_bound, tight_bound
from qmmr_torch.results.summary import theory_notes
from tests.solvers.cases import Case, Given, linear, seeds


@seeds
@pytest.mark.parametrize(("rewards", "span"), [((0.0, 2.0), 2), ((-3.0, -1.0), 3), ((-1.0, 2.0), 3), ((5.0, 6.0), 6)])
def test_theorem_1_the_bound_is_the_printed_formula_for_any_weights(seed, rewards, span):
    case = Case(seed, n=50, ending=0.1, rewards=rewards)
    table, weights = case.table(3), case.random_weights()
    losses, sizes = 2 * np.linalg.norm(case.gaps(table, weights), axis=1), np.r_[1, np.sqrt((weights**2).mean(1))]
    noise = sizes * 4 * span * np.sqrt(2 * np.log(2 * (4 + 1) / 0.2) / 50)
    assert_allclose(case.evaluate(linear(table, 2.0), Given(weights), confidence=0.8).bound, losses.sum() + noise.sum())


def test_a_discount_applies_to_each_level_s_terms_and_to_vmax():
    case = Case(0, n=20, horizon=3)
    result, discounts = case.evaluate(qmmr.Tabular(), discount=0.5), np.array([1, 0.5, 0.25])
    noise = (1 + discounts @ result.second_moment.numpy()) * 1.75 * np.sqrt(2 * np.log(2 * 4 / 0.05) / 20)
    assert_allclose(result.bound, discounts @ result.matching_loss.numpy() + noise)


def test_an_observed_reward_range_is_used_and_said_to_be():
    case, features = Case(0, rewards=(-1.0, 2.0)), linear(np.ones((4, 3, 1)))
    observed, declared, wider = (case.evaluate(features, reward_range=each) for each in (None, (-1, 2), (-2, 4)))
    assert_allclose([declared.bound, wider.bound / 2], observed.bound)
    assert_allclose([declared.tight_bound, wider.tight_bound / 2], observed.tight_bound)
    assert "logged range" in " ".join(theory_notes(observed))
    assert "logged range" not in " ".join(theory_notes(declared))


@seeds
@pytest.mark.parametrize("discount", [1.0, 0.6])
def test_the_tight_bound_is_where_the_mixture_of_supermartingales_reaches_one_over_delta(seed, discount):
    case = Case(seed, n=50, ending=0.1, rewards=(-1.0, 2.0))
    weights = case.random_weights()
    result = case.evaluate(qmmr.Tabular(), Given(weights), discount=discount, confidence=0.9)
    noise = result.tight_bound - discount ** np.arange(4) @ result.matching_loss.numpy()
    # Hoeffding's lemma gives each term of the martingale a quarter of its squared range.
    ranges = np.array([3 * sum(discount**later for later in range(step, 4)) for step in range(4)])
    first = 50 * (ranges[0] / 50) ** 2 / 4
    variance = first + ((weights * ranges[:, None] / 50) ** 2 / 4).sum()

    def integrand(slope):
        return np.exp(slope * noise - slope**2 * variance / 2) * norm.pdf(slope, 0, first**-0.5)

    assert_allclose(quad(integrand, -12 / variance**0.5, 12 / variance**0.5)[0], 1 / 0.1)


def test_the_tight_bound_is_the_smaller_one():
    rng = np.random.default_rng(0)
    for _ in range(300):
        horizon = int(10 ** rng.uniform(0, 3))
        # Weights from tiny to huge, and episodes that may all end long before the horizon.
        sizes = rng.exponential(10 ** rng.uniform(-3, 2), horizon) * (np.arange(horizon) < 10 ** rng.uniform(0, 3))
        curves = torch.tensor(rng.exponential(0.01, horizon)), torch.tensor(sizes)
        rest = 100, rng.exponential(), rng.choice([0, 0.5, 0.99, 1]), math.log(rng.uniform(1e-6, 0.5))
        assert curves[0][0] < tight_bound(*curves, *rest) < theorem_bound(*curves, *rest)


@pytest.mark.parametrize("bound", [theorem_bound, tight_bound])
def test_rewards_that_are_all_zero_have_no_error_and_weights_that_overflowed_have_no_bound(bound):
    zeros = torch.zeros(2, dtype=torch.float64)
    assert bound(zeros, zeros + 1, 10, 0.0, 1.0, -3.0) == 0
    assert bound(zeros, zeros + math.inf, 10, 1.0, 1.0, -3.0) == math.inf
    assert not bound(zeros, zeros + math.nan, 10, 1.0, 1.0, -3.0) < math.inf


@pytest.mark.parametrize("failure", [0.5, 0.05, 1e-4])
def test_the_tight_bound_holds_for_fair_coins_and_is_within_a_small_factor_of_their_quantile(failure):
    # A fair coin is the worst case of Hoeffding's lemma. With weights of 10, the first state's term hardly counts.
    zero, n = torch.zeros(1, dtype=torch.float64), 10_000
    quantile = 10 * (binom.ppf(1 - failure / 2, n, 0.5) / n - 0.5)
    assert quantile < tight_bound(zero, zero + 10, n, 1.0, 1.0, math.log(failure)) < 4 * quantile


def test_the_tight_bound_holds_for_weights_that_chase_the_noise_of_earlier_levels():
    # Each level tosses n coins with the full range of returns. The stakes double until the bound is broken, then stop.
    rng, (runs, horizon, n), failure = np.random.default_rng(0), (400, 12, 50), 0.3
    ranges, errors, sizes = np.arange(horizon, 0, -1), np.zeros(runs), np.zeros((runs, horizon))
    zeros, missed = torch.zeros(horizon, dtype=torch.float64), np.zeros(runs, bool)
    for step in range(horizon):
        sizes[:, step] = 2.0**step / ranges[step] * horizon * ~missed
        errors += sizes[:, step] * ranges[step] * (rng.binomial(n, 0.5, runs) / n - 0.5)
        missed = abs(errors) > [tight_bound(zeros, row, n, 1.0, 1.0, math.log(failure)) for row in torch.tensor(sizes)]
    assert 0 < missed.mean() < failure


@pytest.mark.parametrize(
    ("logs", "solver"),
    [
        ({"n": 400, "horizon": 1, "rewards": (-1.0, 1.0)}, qmmr.Exact()),
        ({"n": 2000, "horizon": 2, "ending": 0.1, "cutting": 0.1, "rewards": (-2.0, -1.0)}, qmmr.Exact(penalty=0.1)),
    ],
    ids=["noise", "bias"],
)
def test_theorem_1_both_bounds_hold_at_least_as_often_as_claimed(logs, solver):
    case = Case(0, **logs)
    results = [case.log().evaluate(qmmr.Tabular(), solver, discount=0.9, confidence=0.9) for _ in range(30)]
    errors, tight, printed = np.array([(abs(r.estimate - case.value(0.9)), r.tight_bound, r.bound) for r in results]).T
    assert (tight < printed).all()
    assert (errors <= tight).mean() >= 0.9
    assert (errors / tight).max() > 0.25  # so a bound a quarter the size would have missed


def test_a_bound_is_not_claimed_from_the_loss_against_the_importance_sampled_target():
    # The logs lack the one action that the target takes, so all ratios are 0, and so are the weights and that loss.
    case = Case(0, n=1000, horizon=1, states=1, actions=2)
    case.behavior, case.target, case.chances = np.array([[1 - 1e-9, 1e-9]]), np.eye(2)[1:], np.eye(2)[1:]
    result = case.log().evaluate(qmmr.Tabular(), qmmr.ImportanceSampled(), case.episodes(probabilities=True))
    assert abs(result.estimate - case.value()) <= min(result.bound, result.tight_bound)
