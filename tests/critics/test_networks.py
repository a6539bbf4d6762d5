"""The networks' own machinery, against plain references and against functions that are known."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from qmmr_torch.critics.ratios import Familiar, Ratios
from qmmr_torch.levels.streams import Streams
from qmmr_torch.models.drift import pairs_drift, residual_drift
from qmmr_torch.networks.folds import PARTS, held_out, parts_of
from qmmr_torch.networks.network import Network
from qmmr_torch.networks.optimizer import Soap
from qmmr_torch.networks.training import Objective, Plan, Trainer, draw
from tests.evaluation.worlds import levels_of, walk_logs

CPU = torch.device("cpu")


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def plain_soap(matrix, gradients, rate, decay):
    """One matrix, with the momentum in the matrix's own coordinates. Sides of over 300 are not rotated."""
    mean, square = np.zeros((2, *matrix.shape))
    bases, statistics = [np.eye(size) for size in matrix.shape], [np.zeros((size, size)) for size in matrix.shape]
    for update, gradient in enumerate(gradients, 1):
        before = list(bases)
        for side, own in enumerate((gradient, gradient.T)):
            if update % 2:
                statistics[side] = 0.95 * statistics[side] + own @ own.T
            if update in (1, 6, 20, 50) and len(own) <= 300:
                bases[side] = np.linalg.eigh(statistics[side])[1]
        left, right = bases
        square = (left.T @ before[0]) ** 2 @ square @ (before[1].T @ right) ** 2
        mean += (gradient - mean) / min(update, 10)
        square += ((left.T @ gradient @ right) ** 2 - square) / update
        direction = left.T @ mean @ right / np.sqrt(square + 1e-7 * square.mean())
        matrix = (1 - rate * decay) * matrix - rate * left @ direction @ right.T
    return matrix


@pytest.mark.parametrize("shape", [(4, 4), (301, 3), (3, 301), (2, 1)])
def test_the_optimizer_is_adam_in_the_eigenbasis_for_each_copy(shape):
    start, *gradients = torch.randn(56, 2, *shape, generator=generator(), dtype=torch.float64)
    matrices = start.clone()
    optimizer = Soap(matrices)
    for update, gradient in enumerate(gradients, 1):
        optimizer.step(gradient, update, 0.02, 0.3)
    for copy, matrix in enumerate(matrices):
        expected = plain_soap(start[copy].numpy(), [each[copy].numpy() for each in gradients], 0.02, 0.3)
        np.testing.assert_allclose(matrix, expected, atol=1e-8)


def test_each_row_is_judged_by_the_copy_that_left_it_out():
    network, inputs = Network([3, 8, 2], 4, generator(), CPU), torch.randn(9000, 3, generator=generator(1))
    parts = torch.randint(PARTS, (len(inputs),), generator=generator(2))
    first, last = network.matrices
    hidden = inputs @ first[:, :-1] + first[:, -1:]
    outputs = (hidden * hidden.sigmoid()) @ last[:, :-1] + last[:, -1:]
    torch.testing.assert_close(network(inputs, parts), (outputs * held_out(parts, 4)[..., None]).sum(0))
    assert network(inputs[:0], parts[:0]).shape == (0, 2)


def test_parts_are_even_keep_clusters_whole_and_do_not_depend_on_the_shards():
    logs, episodes = walk_logs(600, 1), torch.arange(600)
    parts = parts_of(levels_of(logs), episodes)
    assert 45 <= parts.bincount().min() <= parts.bincount().max() <= 55
    shard = replace(levels_of(logs.select(slice(250, None))), streams=Streams(0, first_episode=250))
    assert torch.equal(parts_of(shard, episodes[:350]), parts[250:])
    clusters = torch.randint(80, (600,), generator=generator())
    parts = parts_of(levels_of(replace(logs, clusters=clusters)), episodes)
    assert len(torch.stack([clusters, parts]).unique(dim=1).T) == len(clusters.unique())
    assert len(parts.unique()) == PARTS


def test_rows_are_drawn_in_proportion_to_their_weights():
    weights = torch.tensor([[0.0, 1, 3, 0, 6], [5, 0, 0, 5, 0]])
    counts = [rows.bincount(minlength=5).tolist() for rows in draw(weights, 100, generator())]
    assert counts == (10 * weights).tolist()


def trained(inputs, targets, folds):
    """The held-out errors, each check's score, and the rows that each copy was trained on."""
    plan, parts, seen = Plan(32, 2, 64, 200, 0.02, folds=folds), torch.arange(len(inputs)) % PARTS, []
    network = Network(plan.sizes(2, 1), folds, generator(), CPU)

    def scores(rows):
        return (network.batched(inputs[rows]) - targets[rows]).square().mean(1)

    def loss(rows):
        seen.append(rows)
        return scores(rows).sum()

    with torch.no_grad():
        objective = Objective(loss, scores, torch.ones(len(inputs)), parts, torch.zeros(1))
        history = Trainer(levels_of(walk_logs(2, 1))).train("test", [network], objective, plan)
        return (network(inputs, parts) - targets).square()[:, 0], history[:, 0], torch.cat(seen, 1)


def test_training_fits_a_smooth_function_and_no_copy_sees_the_rows_that_it_judges():
    inputs = torch.randn(2000, 2, generator=generator(1))
    errors, _, seen = trained(inputs, inputs[:, :1].sin() * inputs[:, 1:], folds=2)
    assert errors.mean() < 0.01
    for copy, rows in enumerate(seen):
        assert rows.unique().tolist() == list(range(1 - copy, 2000, 2))


def test_training_on_noise_goes_back_to_its_best_state():
    errors, history, _ = trained(*torch.randn(96, 3, generator=generator(1)).split([2, 1], 1), folds=1)
    assert errors[::PARTS].mean() == pytest.approx(history.min())
    assert history.min() < 0.9 * history[-1]


def test_the_pooled_ratio_is_the_density_ratio_where_that_is_linear():
    features = torch.rand(50_000, 2, generator=generator()) * 2 - 1
    shares, chances = torch.ones(len(features), dtype=torch.float64), 0.2 + 0.6 * (torch.arange(50_000) % 2).double()
    ratios = Ratios(features, shares, chances, torch.tensor([0.2, 0.0]))  # the mean under the density 1 + 0.6 x
    torch.testing.assert_close(ratios(features, chances), (1 + 0.6 * features[:, 0]) * 2 * chances, atol=0.06, rtol=0)
    assert Familiar(features, shares).lacks(torch.tensor([[0.5, 0.5], [2.0, 0.0]])).tolist() == [False, True]


@pytest.mark.parametrize("seed", range(3))
def test_only_an_effect_of_the_step_counts_as_drift(seed):
    noise, actions = torch.randn(2, 6000, 1, generator=generator(seed))
    steps, rare = torch.arange(6000) % 10, (noise > 2.8).float()
    assert residual_drift(torch.cat([noise, rare - rare.mean()], 1), actions, steps).sum() < 0.01
    drift = residual_drift(noise + 2 * actions * (steps == 7)[:, None], actions, steps)
    assert drift.argmax() == 7
    assert drift.sum() > 0.02
    pairs = (actions[:, 0] > 0).long()
    assert not pairs_drift((noise[:, 0] * (1 + 5 * pairs) + pairs).double(), pairs, steps)
    assert pairs_drift((noise[:, 0] + 2 * pairs * (steps == 7)).double(), pairs, steps)
