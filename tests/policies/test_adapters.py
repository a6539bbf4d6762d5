from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Tuple
from hydra.utils import instantiate
from scipy import stats
from torch import nn

from qmmr_torch import InputError, load
from qmmr_torch.policies import EpsilonGreedy, Exported, Function, PerRow, Table, Uniform
from qmmr_torch.policies.d3rlpy import load_algorithm
from qmmr_torch.policies.protocol import as_policy, seeded
from qmmr_torch.policies.target import Target

ROWS = np.random.default_rng(0).dirichlet(np.ones(3), 6)


def probabilities(policy, episodes, step=0):
    return Target(policy, episodes).mix(episodes.observations, step, torch.arange(episodes.steps)).probabilities


def test_a_function_returns_what_the_user_says(logs):
    episodes = logs(Discrete(3, start=-1))
    values = episodes.observations.numpy()
    softmax = np.exp(values) / np.exp(values).sum(1, keepdims=True)
    for policy, expected in [
        (Function(nn.Identity(), "logits"), softmax),
        (Function(nn.Softmax(1), "probabilities"), softmax),
        (Function(lambda x, step: x.astype(float) * step / 2, "logits", numpy=True), softmax),
        (Function(lambda x: (x.argmax(axis=1) - 1).tolist(), "actions", numpy=True), np.eye(3)[values.argmax(1)]),
    ]:
        np.testing.assert_allclose(probabilities(policy, episodes, step=2), expected, rtol=1e-5)


@pytest.mark.parametrize("space", [Discrete(3), Box(-1, 1, (2,))])
def test_a_d3rlpy_algorithm_gives_the_actions_of_predict(logs, tmp_path, space):
    import d3rlpy  # slow to import

    discrete = isinstance(space, Discrete)
    model = (d3rlpy.algos.DQNConfig() if discrete else d3rlpy.algos.TD3Config()).create(device="cpu")
    model.create_impl((3,), 3 if discrete else 2)
    episodes, actions = logs(space, rows=30), []
    model.save(str(tmp_path / "agent.d3"))
    for policy in (model, load_algorithm(tmp_path / "agent.d3"), Function(model.predict, "actions", numpy=True)):
        assert all(each.training for each in model.impl.q_function)
        mix = Target(policy, episodes).mix(episodes.observations, 0)
        actions.append(mix.probabilities.argmax(1) if discrete else mix.actions[:, 0])
    np.testing.assert_array_equal(actions, [model.predict(episodes.observations.numpy())] * 3)
    for policy, message in ((model, "do not fit"), (model.config.create(device="cpu"), "no networks yet")):
        with pytest.raises(InputError, match=message):
            Target(policy, logs(Box(-1, 1, (2,)) if discrete else Discrete(3)))


def test_a_table_is_read_by_state_and_by_step(logs, tmp_path):
    states = np.array([4, 2, 7, 2])
    episodes = logs(Discrete(3), Discrete(6, start=2), states)
    np.save(tmp_path / "table.npy", ROWS)
    np.testing.assert_allclose(probabilities(Table(tmp_path / "table.npy"), episodes, step=9), ROWS[states - 2])
    by_step = Table([ROWS, ROWS[::-1]], by_step=True)
    np.testing.assert_allclose(probabilities(by_step, episodes, step=1), ROWS[7 - states])
    with pytest.raises(InputError, match="has 2 steps"):
        probabilities(by_step, episodes, step=2)
    pairs = logs(Discrete(3), Tuple([Discrete(2), Discrete(3)]), np.array([[1, 0], [0, 2]]))
    for table in (ROWS, ROWS.reshape(2, 3, 3)):
        np.testing.assert_allclose(probabilities(Table(table), pairs), ROWS[[3, 2]])
    unvisited = logs(Discrete(3), observations=np.array([0, 3]))
    np.testing.assert_allclose(probabilities(Table(ROWS), unvisited), ROWS[[0, 3]])


def test_per_row_probabilities_follow_the_user_s_row_order(logs):
    order = torch.tensor([2, 0, 5, 1, 4, 3])
    episodes = replace(logs(Discrete(3)), source_rows=order)
    np.testing.assert_allclose(probabilities(ROWS, episodes), ROWS[order])
    np.testing.assert_allclose(probabilities(EpsilonGreedy(ROWS, 0.3), episodes), 0.7 * ROWS[order] + 0.1)
    columns = replace(episodes, target_probabilities=torch.from_numpy(ROWS))
    np.testing.assert_allclose(probabilities(PerRow(), columns), ROWS)
    target = Target(EpsilonGreedy(ROWS, 0.3), episodes)
    assert target.per_row
    with pytest.raises(InputError, match="after an episode's last step"):
        target.mix(episodes.observations, 1)


@pytest.mark.parametrize("space", [Discrete(3, start=1), MultiDiscrete([2, 3])])
def test_epsilon_greedy_draws_as_it_says(logs, space):
    episodes = logs(space)
    policy = EpsilonGreedy(Function(lambda x: episodes.actions, "actions"), 0.3)
    choices, greedy = episodes.action_space.choices, episodes.action_space.index(episodes.actions)
    np.testing.assert_allclose(probabilities(policy, episodes), 0.7 * np.eye(choices)[greedy] + 0.3 / choices, 1e-6)
    with seeded(0):
        distribution = as_policy(policy, episodes.observation_space, episodes.action_space)(episodes.observations)
        likely = distribution.log_prob(distribution.sample((2000,))).exp() > 0.5
    assert float(likely.float().mean()) == pytest.approx(0.7 + 0.3 / choices, abs=0.02)


def test_uniform_fills_a_box_alone_or_around_a_real_action(logs):
    episodes = logs(Box(np.float32([-1, 0]), np.float32([1, 5])), rows=300)
    target = Target(Uniform(), episodes)
    assert stats.kstest(target.mix(episodes.observations, 0).actions[:, 0, 1], "uniform", (0, 5)).pvalue > 1e-3
    np.testing.assert_allclose(target.log_prob(episodes.observations, episodes.actions, 0).exp(), 0.1, rtol=1e-5)
    mix = Target(EpsilonGreedy(Function(lambda x: x[:, :2], "actions"), 0.2), episodes).mix(episodes.observations, 0)
    expected = 0.8 * episodes.observations[:, :2] + 0.2 * torch.tensor([0, 2.5])
    torch.testing.assert_close((mix.probabilities[..., None] * mix.actions).sum(1), expected)


def test_hydra_builds_nested_adapters_without_the_spaces(logs):
    table = {"_target_": "qmmr_torch.policies.Table", "probabilities": [[1, 0], [0, 1]]}
    policy = instantiate({"_target_": "qmmr_torch.policies.EpsilonGreedy", "policy": table, "epsilon": 0.5})
    assert probabilities(policy, logs(Discrete(2), Discrete(2), np.array([1]))).tolist() == [[0.25, 0.75]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: np.log(ROWS), "row 0 .*log-probabilities"),
        (lambda: ROWS * 10 - 2, "Q-values"),
        (lambda: ROWS * 100, "percentages"),
        (lambda: np.ones((6, 3)), "sum to 3"),
        (lambda: np.where(np.arange(6)[:, None] == 4, np.nan, ROWS), "row 4 .*NaN"),
        (lambda: ROWS[:, 0], "every action's"),
        (lambda: ROWS[:4], "Table"),
        (lambda: [[1.0], [0.5, 0.5]], "rectangular"),
        (lambda: PerRow(), "no target probabilities"),
        (lambda: Table(ROWS), "categories"),
        (lambda: Function(nn.LogSoftmax(1), "probabilities"), "log-probabilities"),
        (lambda: Function(nn.Identity(), "probabilities"), "Q-values"),
        (lambda: Function(nn.Identity(), "actions"), "do not fit"),
        (lambda: Function(lambda x: x.log(), "logits"), "NaN"),
        (lambda: Function(lambda x: (x, None), "logits"), "2 things"),
        (lambda: Function(nn.Identity(), "scores"), "returns must be"),
        (lambda: Exported("missing.pt2", "logits"), "Cannot load missing.pt2"),
        (lambda: EpsilonGreedy(Uniform(), 1.5), "epsilon"),
    ],
)
def test_mistakes_are_named(logs, build, message):
    with pytest.raises(InputError, match=message):
        probabilities(build(), logs(Discrete(3)))


def test_an_unbounded_box_has_no_uniform_policy_and_a_pickled_table_is_not_opened(logs, tmp_path):
    with pytest.raises(InputError, match="finite bounds"):
        Target(Uniform(), logs(Box(-np.inf, np.inf, (1,))))
    np.save(tmp_path / "objects.npy", ROWS.astype(object))
    with pytest.raises(InputError, match="Cannot read"):
        Target(PerRow(tmp_path / "objects.npy"), logs(Discrete(3)))


def test_labels_as_actions_point_to_named(logs):
    with pytest.raises(InputError, match="Named"):
        probabilities(
            Function(lambda x: np.where(x[:, 0] > 0, "call", "wait"), "actions", numpy=True), logs(Discrete(2))
        )


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_reading_a_column_by_name_points_to_named():
    episodes = load(pd.DataFrame({"obs_dose": [0.5, 1.5], "action": [0, 1], "reward": [0.0, 1.0]}))

    def rule(columns):
        return columns["obs_dose"] > 1

    for policy in (rule, Function(rule, "actions", numpy=True)):
        with pytest.raises(InputError, match=r"needs Named\(function\)"):
            probabilities(policy, episodes)
