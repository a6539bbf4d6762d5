"""The default with its learned critic: right where the values are known, and plain about when no model serves."""

from dataclasses import replace
from functools import cache

import gymnasium
import numpy as np
import pytest
import torch
from torch.distributions import Categorical

import qmmr_torch as qmmr
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.observers import Observer
from qmmr_torch.tuned import learned as tuned
from tests.evaluation import worlds
from tests.evaluation.worlds import SMALL, assert_near, flat, leaning, walk, walk_logs, walk_value

LEARNED = replace(SMALL, value_network=True)


def evaluate(episodes, policy, **settings):
    result = qmmr.evaluate(episodes, policy, **{"discriminator": LEARNED} | settings)
    assert result.reweight(episodes.rewards) == pytest.approx(result.estimate)
    return result


@cache
def walked():
    return evaluate(walk_logs(), leaning(0.9))


def test_the_bound_is_the_plain_weights_and_their_distance():
    learned, plain = walked(), qmmr.evaluate(walk_logs(), leaning(0.9), discriminator=SMALL)
    assert_near(learned, walk_value(0.9), 0.6)
    assert (learned.settings["model"], plain.settings["model"]) == ("network", None)
    assert learned.settings["plain_value"] == plain.estimate
    assert learned.bound == pytest.approx(plain.bound + abs(learned.estimate - plain.estimate), rel=1e-12)
    np.testing.assert_allclose(learned.weights.mean(1), 1)


def test_a_seed_gives_one_result_and_leaves_the_callers_state_alone():
    state = torch.get_rng_state()
    with torch.device("meta"), torch.inference_mode():
        again = qmmr.evaluate(walk_logs(), leaning(0.9), discriminator=LEARNED, device="cpu")
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(again.weights, walked().weights)
    assert again.interval == walked().interval


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path):
    class Interrupt(Observer):
        def level(self, report):
            if report.step == 2:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        evaluate(walk_logs(), leaning(0.9), checkpoint=tmp_path, observers=[Interrupt()])
    assert torch.equal(evaluate(walk_logs(), leaning(0.9), checkpoint=tmp_path).weights, walked().weights)


def test_compare_learns_one_model_and_a_value_network_for_each_policy():
    class Watch(Observer):
        finished, estimates = [], {}

        def training(self, report):
            assert report.loss.isfinite() and report.held_out_loss.isfinite()
            self.finished += [(report.network, report.policy)] * (report.update == report.updates)

        def level(self, report):
            self.estimates[report.policy] = float(report.running_estimate)

    policies = {"keen": worlds.regulator(0.4), "exact": worlds.regulator(0)}
    results = qmmr.compare(worlds.regulator_logs(), policies, discriminator=LEARNED, observers=[Watch()]).results
    assert Watch.finished == [("dynamics model", None), ("value network", "keen"), ("value network", "exact")]
    assert Watch.estimates == {name: pytest.approx(result.estimate) for name, result in results.items()}
    assert_near(results["keen"], worlds.regulator_value(0.4), 0.3)
    assert_near(results["exact"], worlds.regulator_value(0), 0.3)


def test_rewards_that_depend_on_time_give_the_model_a_clock_and_pooled_steps_a_warning():
    states, actions, rewards = walk()
    rewards[:, 3] += 4 * actions[:, 3]
    result = evaluate(flat(states[:, :-1], actions, rewards), leaning(0.8))
    assert result.settings["model"] == "network that sees the step"
    assert_near(result, walk_value(0.8) + 4 * 0.8, 0.7)
    pooled = evaluate(flat(states[:, :-1], actions, rewards), leaning(0.8), stationary=True)
    assert any("depend on time, most of all at step 3" in warning for warning in pooled.warnings)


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


def known_states_only(episodes):
    known = set(episodes.observations[:, 0].tolist())
    return lambda seen: leaning(0.7)([dict.fromkeys(known & {value}, 0)[value] for value in seen[:, 0].tolist()])


def unpredictable():
    random = np.random.default_rng(0)
    steps = random.normal(size=(300, 5, 1))
    return flat(steps.cumsum(1), random.integers(2, size=(300, 5)), random.normal(size=(300, 5)))


def pixels():
    return qmmr.collect(worlds.Corridor(pixels=True), qmmr.policies.Uniform(), episodes=40, horizon=2, seed=0)


@pytest.mark.parametrize(
    ("logs", "policy", "settings", "reason"),
    [
        (lambda: walk_logs(150, 4), known_states_only, {}, "the target fails outside the logged steps"),
        (lambda: walk_logs(150, 4), lambda logs: np.tile([0.3, 0.7], (logs.steps, 1)), {}, "only at the logged rows"),
        (lambda: walk_logs(20, 4), lambda logs: leaning(0.7), {}, "too small"),
        (unpredictable, lambda logs: leaning(0.7), {}, "did not predict held-out steps"),
        (pixels, lambda logs: leaning(0.7), {}, "images"),
        (lambda: counted_logs(bonus=1.0)[0], lambda logs: leaning(0.7), {}, "depend on the step"),
        (lambda: walk_logs(150, 4), lambda logs: leaning(0.7), {"solver": qmmr.ProjectedGradient(1e-3)}, "auto"),
    ],
)
def test_where_no_model_serves_the_plain_weights_answer_and_the_result_says_why(logs, policy, settings, reason):
    episodes = logs()
    result = evaluate(episodes, policy(episodes), **settings)
    assert any(note.startswith("No model") and reason in note for note in result.notes), result.notes
    assert result.interval == qmmr.evaluate(episodes, policy(episodes), discriminator=SMALL, **settings).interval


def test_a_target_that_leaves_the_logs_is_told_where():
    states, actions, rewards = walk(300, 14, right=0.3)
    seen = np.concatenate([np.random.default_rng(1).normal(size=states.shape), states], 2)[:, :-1]
    result = evaluate(flat(seen, actions, rewards), leaning(1.0))
    [warning] = [each for each in result.warnings if each.startswith("The target leaves the logs")]
    assert "-13, and in observation[1]." in warning


def test_estimates_that_disagree_are_not_reliable(monkeypatch):
    monkeypatch.setattr(tuned, "MODEL_RATE", 1e-4)  # a model that learns next to nothing
    monkeypatch.setattr(tuned, "LEAST_GAIN", -np.inf)
    result = evaluate(walk_logs(2000, 3), leaning(1.0))
    assert abs(result.settings["model_value"] - walk_value(1.0, 3)) > 4
    assert result.interval[0] < walk_value(1.0, 3) < result.interval[1]
    assert any(warning.startswith("The estimates disagree") for warning in result.warnings)


@pytest.mark.parametrize(("horizon", "discount"), [(3, 1.0), (8, 1.0), (None, 0.7)])
def test_pooled_steps_serve_any_horizon(horizon, discount):
    episodes, noise = worlds.regulator_logs(), 0.4
    values = np.diff([0] + [worlds.regulator_value(noise, steps + 1) for steps in range(horizon or 60)])
    result = evaluate(episodes, worlds.regulator(noise), stationary=True, horizon=horizon, discount=discount)
    assert result.settings["model"] == "network"
    assert_near(result, values @ discount ** np.arange(len(values)), 0.35)


@pytest.mark.parametrize("stationary", [False, True])
def test_fifty_episodes_of_a_real_environment(stationary):
    task = make_task("cartpole")
    episodes = qmmr.collect(gymnasium.make("CartPole-v1"), task.behavior, episodes=50, horizon=40, seed=0)
    truth = replace(task, horizon=40).true_value(rollouts=4000)[0]
    result = evaluate(episodes, task.target, stationary=stationary)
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
