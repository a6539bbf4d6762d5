"""A model of the dynamics by itself: what it imagines, how it is trained, and that it can be stored and rolled out."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from qmmr_torch.critics.actors import Itself
from qmmr_torch.models.counts import Counts
from qmmr_torch.models.fitting import fit_dynamics
from qmmr_torch.models.rollouts import Starts, roll_out
from qmmr_torch.models.transitions import Sample
from qmmr_torch.networks.store import Store
from qmmr_torch.networks.training import Trainer
from tests.evaluation.worlds import Watch, flat, leaning, levels_of, walk_logs, walk_value
from tests.monitoring import chain

pytestmark = pytest.mark.usefixtures("without_autograd")
COUNT, HORIZON = 500, 6


@pytest.fixture
def without_autograd():
    with torch.no_grad():
        yield


def sample_of(logs, policy=None):
    run = levels_of(logs, policy)
    return Sample(run, run.horizon, None, most=10_000)


def rolled_out(model, sample, count=4000):
    """From the logs' first states."""
    firsts = (sample.data.steps == 0).nonzero()[:, 0]
    starts = Starts.at_the_start(sample.data.select(firsts[torch.arange(count) % len(firsts)]), sample.run.horizon)
    return roll_out(model, Itself(sample.run.target, sample.states), starts, torch.Generator().manual_seed(0))


def mixed_columns():
    """[episodes, steps + 1] each, and the actions."""
    random, shape = np.random.default_rng(0), (COUNT, HORIZON + 1)
    actions, level, ward = (
        random.integers(2, size=shape),
        random.normal(size=shape).cumsum(1),
        random.integers(3, size=shape),
    )
    columns = {
        "level": level,
        "grid": (random.normal(0, 12, (COUNT, 1)) + random.normal(0, 2, shape).cumsum(1)).round() / 4,
        "stock": random.normal(0.5, 1, shape).clip(0),
        "code": random.choice([101, 205, 999], shape),
        "count": random.poisson(random.gamma(2, 20, (COUNT, 1)), shape),
        **{f"ward {each}": ward == each for each in range(3)},
        "day": (random.integers(7, size=(COUNT, 1)) + np.arange(HORIZON + 1)) % 7,
        "modes": random.choice([-10, 10], shape) + random.normal(size=shape),
        "reading": np.where(random.random(shape) < 0.3, np.nan, random.normal(5, 1, shape)),
        "last level": np.roll(level, 1, 1),
        "last action": np.roll(actions, 1, 1),
        "age": random.uniform(20, 90, (COUNT, 1)).repeat(HORIZON + 1, 1),
    }
    return columns, actions[:, :-1]


@cache
def imagined():
    """Each column in imagined states, and in the states that those led to, with the actions between."""
    columns, actions = mixed_columns()
    states = np.stack(list(columns.values()), 2).astype(float)
    logs = flat(np.nan_to_num(states[:, :-1]), actions, states[:, 1:, 0].copy())
    observations = torch.from_numpy(states[:, :-1].reshape(COUNT * HORIZON, -1))
    sample = sample_of(replace(logs, observations=observations, reading=replace(logs.reading, has_gaps=True)))
    rollouts = rolled_out(fit_dynamics(sample, Trainer(sample.run), effort=0.3, folds=2), sample, COUNT)
    before, after = (
        dict(zip(columns, each.T.numpy(), strict=True))
        for each in (rollouts.pairs.states, rollouts.forecast.successors[0])
    )
    return before | {"action": rollouts.pairs.actions.numpy()}, after


POSSIBLE = {
    "a grid": lambda now, then: then["grid"] * 4 % 1 == 0,
    "a bound": lambda now, then: then["stock"] >= 0,
    "codes": lambda now, then: np.isin(then["code"], [101, 205, 999]),
    "counts": lambda now, then: (then["count"] % 1 == 0) & (then["count"] >= 0),
    "a one-hot group": lambda now, then: (np.sort([then[f"ward {each}"] for each in range(3)], 0).T == [0, 0, 1]).all(
        1
    ),
    "two modes": lambda now, then: abs(then["modes"]) > 5,
    "a lagged state": lambda now, then: then["last level"] == now["level"],
    "a lagged action": lambda now, then: then["last action"] == now["action"],
    "a trait": lambda now, then: then["age"] == now["age"],
}
SHARES = {
    "exactly at the bound": (lambda now, then: then["stock"] == 0, 0.31),
    "each code": (lambda now, then: then["code"] == 205, 1 / 3),
    "each ward": (lambda now, then: then["ward 2"] == 1, 1 / 3),
    "the next day": (lambda now, then: then["day"] == (now["day"] + 1) % 7, 1.0),
    "each mode": (lambda now, then: then["modes"] > 0, 0.5),
    "missing": (lambda now, then: np.isnan(then["reading"]), 0.3),
    "a move of one deviation": (lambda now, then: abs(then["level"] - now["level"]) > 1, 0.32),
    "a move on the grid": (lambda now, then: abs(then["grid"] - now["grid"]) > 0.3, 0.46),
}


@pytest.mark.parametrize("kind", POSSIBLE)
def test_only_states_that_can_occur_are_imagined(kind):
    assert POSSIBLE[kind](*imagined()).all()


@pytest.mark.parametrize("kind", SHARES)
def test_each_kind_of_state_is_imagined_as_often_as_it_occurs(kind):
    occurs, share = SHARES[kind]
    assert occurs(*imagined()).mean() == pytest.approx(share, abs=0.05)


def test_the_written_slopes_are_autograds_of_the_likelihood_times_its_scale():
    """The log-scales move at half the rate, which does not change where they come to rest."""
    sample, objectives = sample_of(walk_logs(100, 3)), []

    class Recording(Trainer):
        def train(self, name, networks, objective, plan):
            objectives.append(objective)
            return super().train(name, networks, objective, plan)

    model, data = fit_dynamics(sample, Recording(sample.run), effort=0.01, folds=1), sample.data
    rows = data.continues.nonzero()[:, 0]
    before, after = data.states[rows, 0].numpy(), data.successors[rows, 0].numpy()
    changes = after - np.polyfit(before, after, 1)[0].clip(-1, 1) * before
    rewards = (data.rewards - data.rewards.mean()) / data.rewards.std(correction=0)
    wanted = torch.stack([torch.from_numpy((changes - changes.mean()) / changes.std()), rewards[rows]], 1)
    # The means and then the log-scales: of the state, of the reward if the episode goes on, and if it ends.
    outputs = (torch.rand(1, len(rows), 7, generator=torch.Generator().manual_seed(0)) - 0.5).requires_grad_()
    model.network.batched = lambda inputs: outputs
    with torch.enable_grad():
        [written] = torch.autograd.grad(objectives[-1].loss(rows[None]), outputs)
        normal = torch.distributions.Normal(outputs[0, :, :2], outputs[0, :, 3:5].exp())
        [expected] = torch.autograd.grad(-(normal.log_prob(wanted) * normal.scale.detach()).sum(1).mean(), outputs)
    torch.testing.assert_close(written[..., :6], expected[..., :6] * torch.tensor([1, 1, 1, 0.5, 0.5, 0.5]))


def test_a_model_is_fitted_saved_and_rolled_out(tmp_path):
    sample, watches = sample_of(walk_logs(), leaning(0.8)), (Watch(), Watch())
    first, second = (
        rolled_out(fit_dynamics(sample, Trainer(sample.run, Store(tmp_path), [watch]), effort=0.3, folds=2), sample)
        for watch in watches
    )
    assert watches[0].trained == [("dynamics model", None)]
    assert not watches[1].updates
    assert torch.equal(first.rewards, second.rewards)
    assert first.rewards.sum() / 4000 == pytest.approx(walk_value(0.8), abs=0.6)
    goes_on = first.following < len(first.owners)
    assert torch.equal(goes_on, first.pairs.steps < 4)
    assert torch.equal(first.pairs.states[first.following[goes_on]], first.forecast.successors[0, goes_on])
    assert torch.equal(first.owners[first.following[goes_on]], first.owners[goes_on])


def test_counts_are_rolled_out_in_the_same_way_and_their_episodes_end():
    sample = sample_of(chain.logs(), chain.policy(chain.EAGER))
    rollouts = rolled_out(Counts(sample), sample)
    assert rollouts.rewards.sum() / 4000 == pytest.approx(chain.value(chain.EAGER), abs=0.08)
    assert torch.equal(rollouts.ended, rollouts.pairs.actions == 2)
    assert rollouts.sizes == pytest.approx([4000 * 0.9**step for step in range(4)], rel=0.03)
