"""Each way to go wrong ends in an interval that holds the truth, or in a warning that names the cause and the steps."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import qmmr_torch as qmmr
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.checks.places import name_steps
from qmmr_torch.scores.interval import student_quantile
from tests.checks.verdicts import assert_warns
from tests.evaluation import worlds
from tests.evaluation.worlds import FIXED, SMALL, flat, leaning, walk, walk_logs, walk_value

QUICK = qmmr.Neural(value_network=False)


def test_intervals_cover_and_are_not_much_wider_than_the_error():
    results = [qmmr.evaluate(walk_logs(200, 3, seed=seed), leaning(0.8), seed=seed, **FIXED) for seed in range(60)]
    truth = walk_value(0.8, 3)
    error = np.sqrt(np.mean([(each.estimate - truth) ** 2 for each in results]))
    assert np.mean([each.interval[0] <= truth <= each.interval[1] for each in results]) >= 0.88
    assert np.median([each.standard_error for each in results]) == pytest.approx(error, rel=0.3)
    assert all(each.reliable for each in results)


def test_influence_is_what_leaving_an_episode_out_changes():
    episodes, settings = walk_logs(200, 3), {"discriminator": qmmr.Neural(12, 0), "solver": FIXED["solver"]}
    result = qmmr.evaluate(episodes, leaning(0.7), **settings)
    most = int(result.influence.abs().argmax())
    without = qmmr.evaluate(episodes.select(np.arange(200) != most), leaning(0.7), **settings)
    assert result.estimate - without.estimate == pytest.approx(float(result.influence[most]), rel=0.3)


def test_a_target_that_falls_where_the_logs_hardly_went():
    task = make_task("wobble")
    truth, result = task.true_value(rollouts=20_000)[0], qmmr.evaluate(task.logs(0), task.target, discriminator=QUICK)
    assert result.interval[0] <= truth <= result.interval[1]
    assert result.estimate - result.bias == pytest.approx(truth, abs=2.5)
    assert_warns(result, "too sparse", "step", "too low")


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("where", ["anywhere", "in some states"])
def test_discrete_actions_that_the_logs_never_took(where, listed, stationary):
    random = np.random.default_rng(0)
    states, actions = random.integers(0, 4, (800, 3)), random.integers(0, 2, (800, 3))
    actions[(states == 3) | (where == "anywhere")] = 0
    seen = states if listed else (states + random.random(states.shape))[..., None]
    result = qmmr.evaluate(flat(seen, actions, states * 1.0), leaning(0.5), stationary=stationary, **FIXED)
    assert_warns(result, "never took", "steps 0-")
    assert float(result.unsupported[0]) == pytest.approx(0.5 if where == "anywhere" else 0.125, rel=0.5)


def test_continuous_actions_that_the_logs_never_took():
    result = qmmr.evaluate(worlds.regulator_logs(), lambda states: Normal(states * 0 + 7, 0.1), discriminator=SMALL)
    assert_warns(result, "never took")


def test_weights_that_blow_up():
    states, actions, rewards = walk(100, 12)
    features = qmmr.Linear(lambda states, actions: (1 + 3 * actions)[:, None].double())
    result = qmmr.evaluate(
        flat(states[:, :-1], actions, rewards), leaning(1.0), discriminator=features, solver=qmmr.Exact()
    )
    assert_warns(result, "blow up", "steps")


@pytest.mark.parametrize("solver", [qmmr.ProjectedGradient(penalty=10.0, steps=1), qmmr.NoRegretWeights(steps=3)])
def test_a_solver_that_has_not_converged(solver):
    assert_warns(qmmr.evaluate(walk_logs(), leaning(0.8), discriminator=SMALL, solver=solver), "not converged", "step")


def test_exact_weights_on_features_without_a_constant_are_not_called_unconverged():
    states, actions, rewards = walk(600, 2)
    signed = qmmr.Linear(lambda states, actions: (2.0 * actions - 1)[:, None])
    result = qmmr.evaluate(
        flat(states[:, :-1], actions, rewards + 5), leaning(0.5), discriminator=signed, solver=qmmr.Exact()
    )
    assert_warns(result, "lack a constant")


def test_a_handful_of_episodes():
    assert_warns(qmmr.evaluate(walk_logs(8), leaning(0.6), discriminator=SMALL), "only 8")


def test_outcomes_that_never_vary():
    states, actions, rewards = walk()
    assert_warns(qmmr.evaluate(flat(states[:, :-1], actions, rewards * 0), leaning(0.9), **FIXED), "earned the same")


def test_logged_probabilities_expose_a_hidden_confounder():
    random = np.random.default_rng(0)
    hidden = random.random((4000, 1)) < 0.5
    chance = np.where(hidden, 0.8, 0.2)
    actions = (random.random(chance.shape) < chance).astype(int)
    logs = {"behavior_log_prob": np.log(np.where(actions, chance, 1 - chance))}
    result = qmmr.evaluate(flat(random.normal(size=(4000, 1, 1)), actions, hidden * 1.0, **logs), leaning(1.0), **FIXED)
    assert_warns(result, "logged probabilities", "doubly robust")
    honest = qmmr.evaluate(walk_logs(behavior_log_prob=np.full((600, 5), np.log(0.5))), leaning(0.6), **FIXED)
    assert honest.reliable
    assert any("Cross-check" in note for note in honest.notes)


@pytest.mark.parametrize("freedom", [2, 3, 10, 1000])
def test_student_quantile(freedom):
    assert student_quantile(0.975, freedom) == pytest.approx(stats.t.ppf(0.975, freedom), rel=0.01)


@pytest.mark.parametrize(
    ("steps", "text"),
    [([3], "step 3"), ([0, 1, 2, 5, 7, 8], "steps 0-2, 5 and 7-8"), ([0, 2, 4, 6, 8], "5 of the steps from 0 to 8")],
)
def test_steps_are_named(steps, text):
    assert name_steps(torch.isin(torch.arange(10), torch.tensor(steps))) == text
