"""The default with its learned critics: right where the values are known, and plain about when none serves."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch
from torch.distributions import Categorical

import qmmr_torch as qmmr
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.tuned import learned as tuned
from tests.evaluation import worlds
from tests.evaluation.worlds import LEARNED, SMALL, Watch, assert_near, flat, leaning, walk, walk_logs, walk_value


def evaluate(episodes, policy, **settings):
    result = qmmr.evaluate(episodes, policy, **LEARNED | settings)
    assert result.reweight(episodes.rewards) == pytest.approx(result.estimate)
    return result


def test_a_class_of_one_unit_is_right_with_the_critic_and_wrong_without():
    """The reward and the logging policy both depend on the distance from 0, which no linear term tells."""
    random = np.random.default_rng(0)
    states = random.normal(size=(1500, 3, 3))
    squares = (states**2).sum(2)
    actions = (random.random(squares.shape) < np.where(squares > 2.4, 0.8, 0.2)).astype(int)
    episodes, truth, tiny = flat(states, actions, squares + actions), 3 * (3 + 0.9), qmmr.Neural(1, 0)
    result = evaluate(episodes, leaning(0.9), discriminator=tiny)
    assert_near(result, truth, 0.4)
    assert result.bound >= result.tight_bound >= 3 * episodes.rewards.max() - result.estimate
    np.testing.assert_allclose(result.weights.mean(1), 1)
    plain = evaluate(episodes, leaning(0.9), discriminator=replace(tiny, value_network=False))
    assert (result.settings["model"], plain.settings["model"]) == ("network", None)
    assert abs(plain.estimate - truth) > 1


def test_continuous_actions_with_and_without_noise():
    policies = {"keen": worlds.regulator(0.4), "exact": worlds.regulator(0)}
    results = qmmr.compare(worlds.regulator_logs(), policies, **LEARNED | {"effort": 1.0}).results
    assert_near(results["keen"], worlds.regulator_value(0.4), 0.3)
    assert_near(results["exact"], worlds.regulator_value(0), 0.3)


def test_rewards_that_depend_on_time_give_the_model_a_clock():
    states, actions, rewards = walk()
    rewards[:, 3] += 4 * actions[:, 3]
    result = evaluate(flat(states[:, :-1], actions, rewards), leaning(0.8))
    assert result.settings["model"] == "network that sees the step"
    assert_near(result, walk_value(0.8) + 4 * 0.8, 0.7)


@pytest.mark.parametrize("with_states", [False, True])
def test_truncated_episodes_go_on_in_the_model(with_states):
    states, actions, rewards = walk(900)
    lengths = np.random.default_rng(1).choice([2, 3, 5, 5], 900)
    episodes = flat(states[:, :-1], actions, rewards, lengths, following=states[:, 1:] if with_states else None)
    result = evaluate(episodes, leaning(0.8), discount=0.9)
    assert result.settings["model"] == "network"
    assert_near(result, walk_value(0.8, discount=0.9), 0.5)


def test_sample_weights_undo_sampling_by_outcome():
    states, actions, rewards = walk(1500)
    poor = rewards.sum(1) < 0
    kept = ~poor | (np.arange(1500) % 3 == 0)
    weights = np.where(poor, 3.0, 1.0)[kept, None].repeat(5, 1)
    result = evaluate(flat(states[kept, :-1], actions[kept], rewards[kept], weights=weights), leaning(0.8))
    assert_near(result, walk_value(0.8), 0.6)


def test_dict_observations_with_categories():
    episodes = qmmr.collect(worlds.Corridor(pixels=False), qmmr.policies.Uniform(), episodes=300, horizon=5, seed=0)
    result = evaluate(episodes, lambda seen: leaning(0.9)(seen["cell"]))
    assert result.settings["model"] == "network"
    assert_near(result, worlds.Corridor.value(0.9, 5), 1.0)


def test_the_policy_meets_missing_values_in_imagined_states_too():
    states, actions, rewards = walk()
    reading = np.where(np.random.default_rng(1).random(actions.shape) < 0.5, np.nan, 1.5)
    columns = {"obs_0": states[:, :-1, 0], "obs_1": reading, "action": actions, "reward": rewards}
    table = {name: each.ravel() for name, each in columns.items()} | {"episode": np.arange(600).repeat(5)}
    episodes = qmmr.load(table, missing="keep")

    def policy(seen):  # always right where the reading is missing, and so 80% of the time
        right = torch.where(seen[:, 1].isnan(), 1.0, 0.6)
        return Categorical(torch.stack([1 - right, right], 1))

    result = evaluate(episodes, policy)
    assert result.settings["model_value"] == pytest.approx(walk_value(0.8), abs=1.0)


def counted_logs(bonus=0.0):
    """Four cells in a ring. Action 1 moves on with chance 0.7, and cell 3 pays 1."""
    random, states = np.random.default_rng(0), np.zeros((400, 7), int)
    actions = random.integers(2, size=(400, 6))
    for step in range(6):
        states[:, step + 1] = (states[:, step] + actions[:, step] * (random.random(400) < 0.7)) % 4
    rewards = (states[:, :-1] == 3) + bonus * (np.arange(6) == 4)
    return flat(states[:, :-1], actions, rewards, following=states[:, 1:]), states, actions


def test_counts_give_the_value_in_the_logged_frequencies():
    episodes, states, actions = counted_logs()
    counts, values = np.zeros((4, 2, 4)), np.zeros(4)
    np.add.at(counts, (states[:, :-1], actions, states[:, 1:]), 1)
    for _ in range(6):
        values = (np.arange(4) == 3) + counts / counts.sum(2, keepdims=True) @ values @ [0.25, 0.75]
    result = evaluate(episodes, leaning(0.75))
    assert result.settings["model"] == "counts"
    assert result.settings["model_value"] == pytest.approx(values[0], rel=1e-9)
    assert qmmr.baselines.model_based(episodes, leaning(0.75)).estimate == pytest.approx(values[0], rel=1e-9)
    assert_near(result, values[0], 0.1)


def test_counts_give_way_to_a_network_where_the_step_matters():
    result = evaluate(counted_logs(bonus=1.0)[0], leaning(0.75))
    assert result.settings["model"] == "network that sees the step"
    assert result.estimate == pytest.approx(evaluate(counted_logs()[0], leaning(0.75)).estimate + 1, abs=0.05)


def by_row():
    episodes = walk_logs(400, 3, seed=1)
    return episodes, np.tile([0.1, 0.9], (episodes.steps, 1)), walk_value(0.9, 3), {}


def lookup():
    episodes = walk_logs(400, 3, seed=1)
    known = dict.fromkeys(episodes.observations[:, 0].tolist())
    return episodes, lambda seen: leaning(0.9)([known[each] for each in seen[:, 0].tolist()]), walk_value(0.9, 3), {}


def with_a_body():
    """Only the body can undo the scrambling of the position."""

    class Unscramble(torch.nn.Module):
        def forward(self, seen):
            return seen[:, :1] - seen[:, 1:]

    states, actions, rewards = walk(400, 3, seed=1)
    noise = np.random.default_rng(2).normal(0, 1e4, states.shape)
    episodes = flat(np.concatenate([states + noise, noise], 2)[:, :-1], actions, rewards)
    return episodes, leaning(0.9), walk_value(0.9, 3), {"discriminator": qmmr.Neural(48, 6, 2, body=Unscramble())}


def wide():
    (states, actions, rewards), random = walk(400, 3, seed=1), np.random.default_rng(2)
    seen = states[:, :-1] * random.normal(size=300) + random.normal(size=(400, 3, 300))
    return flat(seen.astype(np.float32), actions, rewards), leaning(0.9), walk_value(0.9, 3), {}


def pixels():
    episodes = qmmr.collect(worlds.Corridor(pixels=True), leaning(0.5), episodes=400, horizon=3, seed=0)
    return episodes, leaning(0.9), worlds.Corridor.value(0.9, 3), {}


@pytest.mark.parametrize("problem", [by_row, lookup, with_a_body, wide, pixels])
def test_targets_and_states_that_a_model_cannot_take_as_they_are_get_a_critic_too(problem):
    (episodes, policy, truth, settings), watch = problem(), Watch()
    result = evaluate(episodes, policy, observers=[watch], **settings)
    trained = {network for network, _ in watch.trained}
    assert trained >= {"dynamics model", "copy of the target", "value network"}
    assert ("encoder" in trained) == (problem in (wide, pixels))
    assert any("a learned copy" in note for note in result.notes)
    assert abs(result.settings["model_value"] - truth) < 0.4 * abs(result.behavior_value - truth)
    assert_near(result, truth, 0.6)


def test_one_step_gets_a_regression_that_finds_what_the_class_cannot():
    random = np.random.default_rng(0)
    states = random.normal(size=(2000, 1, 6))
    actions = (random.random((2000, 1)) < np.where(abs(states[..., 0]) > 1, 0.8, 0.2)).astype(int)
    means = 2 * states[..., 0] ** 2
    episodes = flat(states, actions, means + actions + 0.3 * random.normal(size=means.shape))
    result = evaluate(episodes, leaning(1.0), discriminator=qmmr.Neural(1, 0))
    assert result.settings["regression"]
    assert result.estimate == pytest.approx(means.mean() + 1, abs=0.08)


@pytest.mark.parametrize(
    ("count", "settings", "reason"),
    [(20, {}, "too small"), (150, {"solver": qmmr.ProjectedGradient(1e-3)}, "auto")],
)
def test_where_no_model_serves_the_plain_weights_answer_and_the_result_says_why(count, settings, reason):
    episodes = walk_logs(count, 4)
    result = evaluate(episodes, leaning(0.7), **settings)
    assert any(note.startswith("No model") and reason in note for note in result.notes), result.notes
    assert any("effort=0.3 had no effect" in note for note in result.notes)
    assert result.interval == qmmr.evaluate(episodes, leaning(0.7), discriminator=SMALL, **settings).interval


def test_a_target_that_leaves_the_logs_is_told_where():
    states, actions, rewards = walk(300, 14, right=0.3)
    seen = np.concatenate([np.random.default_rng(1).normal(size=states.shape), states], 2)[:, :-1]
    result = evaluate(flat(seen, actions, rewards), leaning(1.0))
    [warning] = [each for each in result.warnings if each.startswith("The target leaves the logs")]
    assert "-13, and in observation[1]." in warning


def test_estimates_that_disagree_are_not_reliable(monkeypatch):
    monkeypatch.setattr(tuned, "MODEL_RATE", 1e-6)  # a model that learns next to nothing
    result = evaluate(walk_logs(1500, 6), leaning(1.0))
    assert abs(result.settings["model_value"] - walk_value(1.0, 6)) > 4
    assert result.interval[0] < walk_value(1.0, 6) < result.interval[1]
    assert any(warning.startswith("The estimates disagree") for warning in result.warnings)


def test_fifty_episodes_of_a_real_environment():
    task = make_task("cartpole")
    episodes = qmmr.collect(gymnasium.make("CartPole-v1"), task.behavior, episodes=50, horizon=40, seed=0)
    truth = replace(task, horizon=40).true_value(rollouts=4000)[0]
    for stationary in (False, True):
        result = evaluate(episodes, task.target, stationary=stationary, effort=0.3 if stationary else 1.0)
        assert result.estimate == pytest.approx(truth, abs=1.5)
        assert result.interval[0] <= truth <= result.interval[1]


@pytest.mark.parametrize("confounded", [False, True])
def test_logged_probabilities_cross_check_the_corrected_model(confounded):
    random = np.random.default_rng(0)
    hidden = random.choice([-1.0, 1.0], (2000, 2))
    right = 0.5 + 0.3 * hidden * confounded
    actions = (random.random(hidden.shape) < right).astype(int)
    chances = np.log(np.where(actions == 1, right, 1 - right))
    episodes = flat(random.normal(size=(2000, 2, 1)), actions, actions + hidden, behavior_log_prob=chances)
    result = evaluate(episodes, leaning(0.9))
    [note] = [each for each in result.notes if each.startswith("Cross-check")]
    assert result.settings["model"] == "network"
    assert float(note.split()[-1].rstrip(".")) == pytest.approx(1.8, abs=0.3)
    assert any("different answer" in warning for warning in result.warnings) == confounded


def test_trees_find_thresholds_in_several_columns_at_once():
    """Without them, about a tenth of the confounding is left, which is four standard errors."""
    random = np.random.default_rng(0)
    x = random.normal(size=(3000, 5))
    rule = 3.0 * ((x[:, 0] > 0.3) & (x[:, 1] < 0.2) & (x[:, 2] > -0.8)) - 2.5 * ((x[:, 3] > 0) & (x[:, 4] > 0.4))
    treated = 1 * (random.random(3000) < 1 / (1 + np.exp(-0.7 * rule)))
    logs = qmmr.load({"obs": x, "action": treated, "reward": rule + treated + 0.3 * random.normal(size=3000)})
    result = evaluate(logs, leaning(1.0))
    assert "trees" in result.settings["regression"]
    assert result.estimate == pytest.approx(1 + rule.mean(), abs=0.06)


def test_each_group_gets_the_value_of_its_own_starts():
    logs = worlds.regulator_logs()
    states, firsts = logs.observations[:, 0].numpy(), logs.observations[logs.offsets, 0].numpy()
    far = np.abs(firsts) > 1
    columns = {"episode": np.arange(600).repeat(4), "obs": states, "start": np.where(far, "far", "near").repeat(4)}
    table = qmmr.load(
        columns | {"action": logs.actions.numpy(), "reward": logs.rewards.numpy()}, {"covariate": "start"}
    )
    result = qmmr.evaluate(table, worlds.regulator(0), **LEARNED | {"effort": 1.0}, by="start")
    for name, chosen in (("far", far), ("near", ~far)):
        truth, (low, high) = worlds.regulator_value(0) * np.mean(firsts[chosen] ** 2), result.groups[name].interval
        assert low <= truth <= high
        assert result.groups[name].estimate == pytest.approx(truth, abs=0.25)
