"""What the estimator takes for the state and the action: a window of history, missing values, and action features."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.distributions import Categorical

import qmmr_torch as qmmr
from qmmr_torch.levels.augmenting import augment, prepared, recent_steps, separate
from tests.evaluation.worlds import FIXED, SMALL, flat, leaning, walk, walk_logs


def test_the_window_holds_the_steps_before_and_none_of_another_episode():
    numbers = np.arange(1.0, 7.0).reshape(2, 3)
    logs = flat(numbers[..., None], np.array([[1, 0, 1], [1, 1, 0]]), -numbers, np.array([3, 2]))
    window, final, _ = recent_steps(logs, 2)
    assert [step["observation"][:, 0].tolist() for step in window["steps"]] == [[1, 1, 2, 4, 4], [1, 1, 1, 4, 4]]
    assert [step["reward"].tolist() for step in window["steps"]] == [[0, -1, -2, 0, -4], [0, 0, -1, 0, 0]]
    assert window["steps"][0]["action"].tolist() == [0, 1, 0, 0, 1]
    assert window["filled"].tolist() == [0, 1, 2, 0, 1]
    assert [step["reward"].tolist() for step in final["steps"]] == [[-3, -5], [-2, -4]]


def test_policies_see_what_they_saw_after_any_number_of_additions():
    logs = walk_logs(5, 2)
    more, policies = augment(logs, [lambda states: Categorical(logits=states * torch.arange(2))], logs.rewards, None)
    most, [policy] = augment(more, policies, -logs.rewards, None)
    torch.testing.assert_close(policy(most.observations).probs[:, 1], logs.observations[:, 0].sigmoid())
    logged, (first, second) = separate(most.observations)
    assert logged is logs.observations
    assert torch.equal(first, -second)


def test_logged_masks_join_the_state():
    """The second action is allowed only in the better half of the rows, which nothing else tells apart."""
    random = np.random.default_rng(0)
    allowed = random.random(400) < 0.5
    actions = allowed * random.integers(2, size=400)
    logs = flat(np.zeros((400, 1), int), actions[:, None], 1.0 * (allowed + actions)[:, None])
    logs = replace(logs, action_masks=torch.tensor(np.stack([allowed | True, allowed], 1)))
    logs, policy = prepared(logs, np.stack([1.0 - allowed, 1.0 * allowed], 1))
    assert qmmr.evaluate(logs, policy, **FIXED).estimate == pytest.approx(2 * allowed.mean(), abs=1e-3)


@pytest.mark.parametrize("stationary", [False, True])
def test_history_restores_a_state_that_the_observations_leave_out(stationary):
    random = np.random.default_rng(0)
    actions = random.integers(2, size=(1000, 3))
    rewards = np.pad(actions[:, :-1], ((0, 0), (1, 0))) + 0.1 * random.normal(size=actions.shape)
    logs = flat(random.normal(size=(1000, 3, 1)), actions, rewards, ended=np.ones(1000, bool))
    settings = {"discriminator": SMALL, "stationary": stationary}
    if stationary:  # the end must follow from the state too
        logs = replace(logs, observations=torch.arange(3000.0)[:, None] % 3)
    assert qmmr.evaluate(logs, leaning(0.9), **settings).estimate < 1.2
    result = qmmr.evaluate(logs, leaning(0.9), history=1, **settings)
    assert result.estimate == pytest.approx(1.8, abs=0.05)
    assert result.settings["history"] == 1


def test_history_serves_a_target_with_memory_given_by_row():
    random = np.random.default_rng(0)
    actions = random.integers(2, size=(1000, 2))
    logs = flat(random.normal(size=(1000, 2, 1)), actions, actions * 1.0)
    chances = np.stack([np.full(1000, 0.9), np.where(actions[:, 0], 0.1, 0.9)], 1).reshape(-1, 1)
    result = qmmr.evaluate(logs, np.hstack([1 - chances, chances]), history=50, discriminator=SMALL)
    assert result.estimate == pytest.approx(0.9 + 0.9 * 0.1 + 0.1 * 0.9, abs=0.02)


def test_a_body_gets_the_logged_observations_and_final_states_get_a_window():
    states, actions, rewards = walk(300, 3)
    logs = flat(states[:, :-1], actions, rewards, 3 - np.arange(300) % 2, following=states[:, 1:])
    plain, with_body = (
        qmmr.evaluate(logs, leaning(0.7), history=1, **FIXED | {"discriminator": replace(SMALL, body=body)})
        for body in (None, torch.nn.Identity())
    )
    assert plain.estimate == pytest.approx(2.4, abs=0.4)
    assert with_body.estimate == pytest.approx(plain.estimate, abs=0.2)


@pytest.mark.parametrize("discriminator", [SMALL, qmmr.Tabular()])
def test_that_a_value_is_missing_is_part_of_the_state(discriminator):
    """A gap raises the reward and the logged action's chance, so a plain fill, which equals 0, would confound."""
    random = np.random.default_rng(0)
    values, gap = random.integers(-1, 2, 2000) * 1.0, random.random(2000) < 0.3
    actions = (random.random(2000) < np.where(gap, 0.9, 0.2)).astype(int)
    logs = flat(values[:, None, None], actions[:, None], (3 * gap + 0.5 * actions)[:, None])
    observations = logs.observations.masked_fill(torch.tensor(gap)[:, None], torch.nan)
    logs = replace(logs, observations=observations, reading=replace(logs.reading, has_gaps=True))
    result = qmmr.evaluate(logs, leaning(1.0), discriminator=discriminator)
    assert result.estimate == pytest.approx(3 * gap.mean() + 0.5, abs=0.02)


def catalog(count=1500, items=300, own=0.0):
    """Logs, features, the target, its value on these contexts, and importance sampling's standard error."""
    random = np.random.default_rng(0)
    contexts, features = random.normal(size=(count, 3)), random.normal(size=(items, 3)) / 2
    actions, effects = random.integers(items, size=count), own * random.normal(size=items)
    means = contexts @ features.T + effects
    rewards = means[np.arange(count), actions] + random.normal(size=count)
    chances = torch.tensor(means).softmax(1).numpy()
    ratios = chances[np.arange(count), actions] * items
    error = np.linalg.norm(ratios * (rewards - np.average(rewards, weights=ratios))) / ratios.sum()
    logs = flat(contexts[:, None], actions[:, None], rewards[:, None])
    return logs, features, chances, (chances * means).sum(1).mean(), error


@pytest.mark.parametrize(("items", "own"), [(300, 0.0), (20, 1.0)])
def test_action_features_are_as_narrow_as_importance_sampling_and_may_leave_something_out(items, own):
    logs, features, chances, truth, error = catalog(items=items, own=own)
    result = qmmr.evaluate(logs, chances, discriminator=replace(SMALL, action_features=features))
    assert result.interval[0] < truth < result.interval[1]
    assert result.interval[1] - result.interval[0] < 2 * 1.96 * error


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (lambda: {"history": -1}, "history must be a whole number"),
        (lambda: {"discriminator": qmmr.Neural(value_network="no")}, "True or False"),
        (lambda: {"discriminator": qmmr.Neural(action_features=[1, 2])}, r"\[actions, d\]"),
        (lambda: {"discriminator": qmmr.Neural(action_features=[[1], [np.nan]])}, "in row 1"),
        (lambda: {"discriminator": qmmr.Neural(action_features="absent.npy")}, "absent.npy"),
        (lambda: {"discriminator": replace(SMALL, action_features=[[1.0]])}, "1 rows, but there are 2 actions"),
        (lambda: {"discriminator": qmmr.Linear(lambda s, a: s * 2), "history": 1}, "'as logged' holds"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(qmmr.InputError, match=message):
        qmmr.evaluate(walk_logs(20, 2), leaning(0.5), **settings())
