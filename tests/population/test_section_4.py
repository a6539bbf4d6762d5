"""Each statement of the paper's Section 4, against NumPy computations that follow its definitions."""

import itertools
import math
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from qmmr_torch.errors import InputError
from qmmr_torch.population import FiniteMDP, Population, random_design_bound

S, A, D, H = 4, 2, 3, 4
seeds = pytest.mark.parametrize("seed", range(3))


def problem(seed, complete=False):
    """Random features, or those of a low-rank MDP, in which every backup is linear."""
    rng = np.random.default_rng(seed)
    initial, transitions = rng.dirichlet(np.full(S, 5)), rng.dirichlet(np.ones(S), (S, A))
    features, rewards = rng.normal(size=(S, A, D)), rng.uniform(size=(S, A))
    if complete:
        features = rng.dirichlet(np.full(D, 0.5), (S, A))
        transitions, rewards = features @ rng.dirichlet(np.ones(S), D), features @ rng.uniform(size=D)
    behavior, target = rng.dirichlet(np.full(A, 5), S), rng.dirichlet(np.ones(A), (H, S))
    mdp = FiniteMDP.from_arrays(initial, transitions, rewards)

    def chain(policy):
        return (transitions[..., None] * policy).reshape(S * A, S * A)

    data, truth = [(initial[:, None] * behavior).ravel()], [(initial[:, None] * target[0]).ravel()]
    for level in range(1, H):
        data.append(data[-1] @ chain(behavior))
        truth.append(truth[-1] @ chain(target[level]))
    phi = features.reshape(S * A, D)
    return SimpleNamespace(
        mdp=mdp,
        behavior=behavior,
        target=target,
        features=features,
        phi=phi,
        data=np.array(data),
        truth=np.array(truth),
        steps=[chain(policy) for policy in target[1:]],
        sigma=[phi.T @ (level[:, None] * phi) for level in data],
        population=Population(mdp, behavior, target, H, features),
    )


def least_norm(phi, masses, moments):
    """The w of least Σ masses · w² with Σ masses · w · φ = moments."""
    return np.linalg.lstsq((np.sqrt(masses)[:, None] * phi).T, moments, rcond=None)[0] / np.sqrt(masses)


def sample_weights(case, episodes):
    """Algorithm 1 with exact minimization, and its loss at each level."""
    n = len(episodes)
    states, actions = episodes.observations.numpy().reshape(n, H).T, episodes.actions.numpy().reshape(n, H).T
    weights, losses = [np.ones(n)], []
    for level in range(H):
        moments = weights[-1] @ np.einsum("sa,sad->sd", case.target[level], case.features)[states[level]] / n
        phi = case.features[states[level], actions[level]]
        weights.append(least_norm(phi, np.full(n, 1 / n), moments))
        losses.append(np.linalg.norm(weights[-1] @ phi / n - moments))
    return np.array(weights[1:]), np.array(losses)


@seeds
def test_definition_3_and_proposition_4_least_second_moment_weights_lie_in_the_span(seed):
    case = problem(seed)
    incoming = case.truth[0]
    for level, weights in enumerate(case.population.weights.flatten(1).numpy()):
        expected = least_norm(case.phi, case.data[level], incoming @ case.phi)  # among all functions of (s, a)
        assert_allclose(weights, expected, atol=1e-10)
        assert np.linalg.matrix_rank(np.column_stack([case.phi, expected]), tol=1e-9) == D
        incoming = (case.data[level] * expected) @ case.steps[min(level, H - 2)]


@seeds
def test_equation_of_the_feature_dynamics(seed):
    case = problem(seed)
    psi = case.truth[0] @ case.phi
    for level in range(H - 1):
        cross = case.phi.T @ (case.data[level][:, None] * case.steps[level] @ case.phi)
        matrix = cross.T @ np.linalg.inv(case.sigma[level])
        psi = matrix @ psi
        assert_allclose(case.population.transition_matrix(level), matrix, atol=1e-10)
        assert_allclose(case.population.feature_dynamics[level + 1], psi, atol=1e-10)
    assert not np.allclose(psi, case.truth[-1] @ case.phi, atol=1e-3)


@seeds
def test_assumption_3_leverage_is_the_largest_hat_value(seed):
    case = problem(seed)
    expected = [np.diag(case.phi @ np.linalg.solve(sigma, case.phi.T)).max() for sigma in case.sigma]
    assert_allclose(case.population.leverage, expected)


def test_proposition_5_population_loss_is_zero_when_leverage_is_bounded():
    case = problem(0)
    assert case.population.matching_loss.max() < 1e-12
    for features in (None, np.eye(S * A).reshape(S, A, -1)):
        blind = Population(case.mdp, np.tile([1.0, 0.0], (S, 1)), case.target, H, features)
        assert blind.leverage.isinf().all() and blind.target_coverage.isinf().all()
        assert float(blind.matching_loss[0]) == pytest.approx(np.linalg.norm(case.truth[0][1::2]))
        assert random_design_bound(blind, 100).higher_order == math.inf


@seeds
def test_definition_5_stability_is_the_largest_backup_of_a_vertex_of_the_unit_ball(seed):
    case = problem(seed)
    vertices = [
        case.phi @ np.linalg.solve(case.phi[list(pairs)], signs)
        for pairs in itertools.combinations(range(S * A), D)
        for signs in itertools.product([-1, 1], repeat=D)
    ]
    vertices = np.array([vertex for vertex in vertices if abs(vertex).max() <= 1 + 1e-9]).T
    for last in range(H):
        functions = vertices
        for first in reversed(range(last)):
            root = np.sqrt(case.data[first])[:, None]
            functions = case.phi @ np.linalg.lstsq(root * case.phi, root * case.steps[first] @ functions, rcond=None)[0]
            assert float(case.population.stability[first, last]) == pytest.approx(abs(functions).max(), rel=1e-6)


@seeds
def test_proposition_6_backup_is_b_transposed_and_stability_is_below_its_bound(seed):
    case = problem(seed)
    population, theta = case.population, np.random.default_rng(seed).normal(size=D)
    matrices = [population.transition_matrix(level).numpy() for level in range(H - 1)]
    assert_allclose(population.projected_backup(1, case.features @ theta), case.features @ matrices[1].T @ theta)
    moved = np.linalg.solve(np.linalg.cholesky(case.sigma[3]), matrices[2] @ matrices[1] @ case.phi.T)
    assert float(population.stability_bound[1, 3]) == pytest.approx(np.linalg.norm(moved, axis=0).max())
    assert (population.stability <= population.stability_bound + 1e-9).all()


@seeds
def test_proposition_7_stability_bounds_the_reweighted_mean(seed):
    case = problem(seed)
    functions = case.phi @ np.random.default_rng(seed).normal(size=(D, 2000))
    means = (case.data * case.population.weights.flatten(1).numpy()) @ functions / abs(functions).max(0)
    assert (abs(means).max(1) <= case.population.stability[0].numpy() + 1e-9).all()


def test_theorem_8_sample_weights_track_the_population_at_rate_root_n():
    case, errors = problem(0), {}
    for n in (200, 12_800):
        logs = [case.mdp.sample(case.behavior, n, H, seed) for seed in range(12)]
        runs = [case.population.tracking_error(episodes, sample_weights(case, episodes)[0]) for episodes in logs]
        errors[n] = torch.stack(runs).square().mean().sqrt()
        assert (torch.stack(runs) <= random_design_bound(case.population, n).tracking).all()
    assert 5 < errors[200] / errors[12_800] < 13  # √64 = 8


def test_proposition_9_sample_loss_is_zero_once_sample_norms_are_near_the_true_ones():
    case = problem(1)
    episodes = case.mdp.sample(case.behavior, 5000, H)
    distortion = random_design_bound(case.population, 5000).distortion
    assert distortion.max() < 1 and sample_weights(case, episodes)[1].max() < 1e-12
    for level in range(H):
        rows = episodes.at_level(level)[1]
        phi = case.features[episodes.observations[rows], episodes.actions[rows]]
        assert (
            abs(np.linalg.eigvals(np.linalg.solve(case.sigma[level], phi.T @ phi / 5000)) - 1).max() < distortion[level]
        )


def test_corollary_10_terms_on_a_chain_that_can_be_done_by_hand():
    # One state and two equally likely actions, of which the target takes one: κ = 2, ‖w*‖ = √2, ρ = 1, d = 2.
    mdp = FiniteMDP.from_arrays([1], [[[1], [1]]], [[3, 0]])
    bound = random_design_bound(Population(mdp, [[0.5, 0.5]], [[1, 0]], 2), 400, confidence=0.9)
    logarithm = math.log(2**2 * 17**2 * 17**2 / 0.1)
    one_term = 2 * math.sqrt(logarithm) * (math.sqrt(2) + 1)
    assert bound.leading == pytest.approx(6 * math.sqrt(math.log(20) / 400) * (1 + 2 * math.sqrt(2)))
    assert bound.tracking.tolist() == pytest.approx([one_term / 20, 2 * one_term / 20])
    assert bound.higher_order == pytest.approx(6 / 400 * 3 * one_term)
    assert bound.required_episodes == pytest.approx(2**2 * 2**2 * logarithm)


def test_corollary_10_error_is_within_the_leading_term_under_realizability():
    case = problem(0, complete=True)
    truth = case.mdp.value(case.target, H)
    assert case.population.value(0.9) == pytest.approx(case.mdp.value(case.target, H, 0.9))
    episodes = case.mdp.sample(case.behavior, 20_000, H)
    estimate = (sample_weights(case, episodes)[0].T.ravel() * episodes.rewards.numpy()).sum() / 20_000
    assert abs(estimate - truth) < random_design_bound(case.population, 20_000, exact_stability=False).leading


@seeds
def test_proposition_11_completeness_gives_true_moments_true_backups_and_stability_at_most_one(seed):
    case = problem(seed, complete=True)
    population = case.population
    assert_allclose((case.data * population.weights.flatten(1).numpy()) @ case.phi, case.truth @ case.phi)
    function = case.features @ np.random.default_rng(seed).normal(size=D)
    backed_up = population.projected_backup(0, population.projected_backup(1, function))
    assert_allclose(backed_up.flatten(), case.steps[0] @ case.steps[1] @ function.ravel())
    assert population.stability.max() <= 1 + 1e-7


@pytest.mark.parametrize("complete", [False, True])
def test_proposition_12_coverage_is_the_norm_of_psi_and_of_the_true_mean_only_under_completeness(complete):
    case = problem(0, complete)

    def norms(vectors):
        return [math.sqrt(v @ np.linalg.solve(sigma, v)) for v, sigma in zip(vectors, case.sigma, strict=True)]

    assert_allclose(case.population.coverage, norms(case.population.feature_dynamics.numpy()))
    assert_allclose(case.population.target_coverage, norms(case.truth @ case.phi))
    assert torch.allclose(case.population.coverage, case.population.target_coverage) == complete


def test_weights_grow_exponentially_without_completeness():
    # Action a leads to state a. The one feature is 1, except at (1, 1), where it is 2 and the target stays.
    transitions = np.zeros((2, 2, 2))
    transitions[:, 0, 0] = transitions[:, 1, 1] = 1
    mdp = FiniteMDP.from_arrays([0.9, 0.1], transitions, np.zeros((2, 2)))
    features = np.array([[[1.0], [1.0]], [[1.0], [2.0]]])
    population = Population(mdp, np.tile([0.1, 0.9], (2, 1)), np.tile([0.0, 1.0], (2, 1)), 30, features)
    # From level 1 on, (s, a) has mass 0.01, 0.09, 0.09 and 0.81, and the next feature is 1, 2, 1 and 2.
    growth = (0.01 + 0.09 * 2 + 0.09 + 0.81 * 4) / (0.19 + 0.81 * 4)
    assert_allclose(population.coverage[2:] / population.coverage[1:-1], growth)
    assert float(population.stability[1, 29]) == pytest.approx(growth**28)


def test_the_tabular_class_gives_occupancy_ratios_and_agrees_with_one_hot_features():
    mdp = FiniteMDP.from_gymnasium(gym.make("FrozenLake-v1"))
    behavior, target = np.full((16, 4), 0.25), np.random.default_rng(0).dirichlet(np.ones(4), 16)
    with torch.device("meta"):
        tabular = Population(mdp, behavior, target, 7)
        redundant = Population(mdp, behavior, target, 7, np.tile(np.eye(64), 2).reshape(16, 4, 128))
        for name in ("weights", "leverage", "coverage", "target_coverage", "stability", "stability_bound", "dimension"):
            assert_allclose(getattr(tabular, name), getattr(redundant, name), atol=1e-7, err_msg=name)
    assert_allclose(tabular.weights, (mdp.occupancies(target, 7) / mdp.occupancies(behavior, 7)).nan_to_num())
    assert tabular.value() == pytest.approx(mdp.value(target, 7)) and tabular.stability.max() <= 1 + 1e-12
    episodes = mdp.sample(behavior, 50, 7)
    running = torch.arange(7)[:, None] < episodes.lengths
    assert Population(mdp, behavior, behavior, 7).tracking_error(episodes, running).max() < 1e-12


def test_levels_after_every_episode_has_ended_are_empty():
    mdp = FiniteMDP.from_arrays([1], [[[1]]], [[2]], termination=[True])
    for features in (None, [[[3.0]]]):
        population = Population(mdp, [[1]], [[1]], 3, features)
        assert population.coverage.tolist() == pytest.approx([1, 0, 0]) and population.value() == pytest.approx(2)
        assert population.stability[0].tolist() == [1, 0, 0]


def test_mistakes_are_named():
    case = problem(0)
    with pytest.raises(InputError, match="features must be"):
        Population(case.mdp, case.behavior, case.target, H, case.phi)
    with pytest.raises(InputError, match="level must be"):
        case.population.transition_matrix(H - 1)
    with pytest.raises(InputError, match="weights must have shape"):
        case.population.tracking_error(case.mdp.sample(case.behavior, 5, H), np.ones((5, H)))
    other = FiniteMDP.from_gymnasium(gym.make("FrozenLake-v1")).sample(np.full((16, 4), 0.25), 20, H)
    with pytest.raises(InputError, match="not from this MDP"):
        case.population.weights_on(other)
