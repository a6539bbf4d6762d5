import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces

import qmmr_torch as qmmr
from qmmr_torch.policies import EpsilonGreedy, Function, Named
from qmmr_torch.policies.binding import Setting
from qmmr_torch.policies.named import warn_if_key_order_matters
from qmmr_torch.policies.target import Target

ROWS = 60


def visits(**changes):
    rows = np.arange(ROWS)
    columns = {
        "obs_lactate": rows / 10 + 0.05,
        "obs_ward": np.array(["north", "east", "süd"])[rows % 3],
        "obs_smoker": np.where(rows % 2, "Yes", "No"),
        "obs_adult": rows % 4 > 0,
        "obs_age": 20 + rows,
        "action": np.array(["wait", "call", "wait", "admit"])[rows % 4],
        "reward": rows % 5,
    }
    return pd.DataFrame(columns | changes)


def probabilities(policy, logs, observations=None):
    mix = Target(policy, logs).mix(logs.observations if observations is None else observations, 0)
    return mix.probabilities.numpy() if mix.exact else mix.actions[:, 0].numpy()


def chosen(policy, logs, observations=None):
    return np.array(logs.categories["action"])[probabilities(policy, logs, observations).argmax(1)].tolist()


@Named
def rule(columns):
    return np.where((columns["obs_lactate"] > 2) & (columns["obs_ward"] != "east"), "call", "wait")


def test_columns_arrive_as_written_after_any_reordering_and_saving(tmp_path):
    table, seen = visits(), {}
    table.iloc[:, ::-1].to_csv(tmp_path / "logs.csv", index=False)
    qmmr.load(tmp_path / "logs.csv").save(tmp_path / "logs.npz")
    for source in (table, tmp_path / "logs.csv", tmp_path / "logs.npz"):
        probabilities(Named(lambda columns: seen.update(columns) or "wait"), qmmr.load(source))
        assert {name: values.tolist() for name, values in seen.items()} == table.iloc[:, :5].to_dict("list")
        assert [seen[name].dtype.kind for name in table.columns[:5]] == list("fUUbi")


def test_no_label_and_no_order_changes_the_meaning():
    table = visits()
    stray = pd.concat([table, table[:1].assign(action="abort", obs_ward="annex")])
    for changed in (
        table,
        table.iloc[:, ::-1],
        stray,
        table.rename(columns=str.upper).rename(columns={"ACTION": "action"}),
    ):
        assert chosen(rule, qmmr.load(changed))[:ROWS] == rule.function(table).tolist()


def test_states_that_were_never_logged_get_the_nearest_labels():
    logs = qmmr.load(visits())  # the wards are east, north and süd
    imagined = torch.tensor([[9, 0.2, 0, 0, 30.4], [9, 0.7, 1, 1, 31], [9, 7, 0, 0, 0], [1, 1, 0, 0, 0]])
    assert chosen(rule, logs, imagined) == ["wait", "call", "call", "wait"]


def test_probabilities_by_label_and_by_step():
    logs = qmmr.load(visits())
    policy = Named(lambda c: {"wait": 0.25, "call": 0.75 * c["adult"], "admit": 0.75 * ~c["adult"], "unheard of": 0})
    assert probabilities(policy, logs)[:2].tolist() == [[0.75, 0, 0.25], [0, 0.75, 0.25]]
    frame = Named(lambda columns: pd.DataFrame({"wait": 0.5, "call": np.full(len(columns["age"]), 0.5)}))
    assert probabilities(EpsilonGreedy(frame, 0.3), logs)[0] == pytest.approx([0.1, 0.45, 0.45])
    by_step = Target(Named(lambda columns, step: "call" if step else "wait"), logs)
    assert [int(by_step.mix(logs.observations, step).probabilities[0].argmax()) for step in (0, 1)] == [2, 1]


def test_empty_cells():
    seen, gap = {}, np.arange(ROWS) == 1
    table = visits().assign(**{name: visits()[name].mask(gap) for name in ("obs_ward", "obs_age", "obs_smoker")})
    probabilities(Named(lambda columns: seen.update(columns) or "wait"), qmmr.load(table, missing="keep"))
    assert seen["obs_ward"][:3].tolist() == ["north", "", "süd"]
    assert seen["obs_smoker"][:4].tolist() == ["No", "", "No", "Yes"]
    np.testing.assert_equal(seen["obs_age"][:3], [20, np.nan, 22])


@pytest.mark.parametrize("codes", [(10, 15, 20), (1002340, 5006780, 9001110), (-20, 0, 20)])
def test_declared_numbers_are_that_many_actions_for_every_kind_of_policy(codes):
    logs = qmmr.load(visits(action=np.resize(codes, ROWS)), {"categorical": "action"})
    assert logs.action_space.choices == 3
    policies = [
        Named(lambda columns: codes[1]),
        Named(lambda columns: {float(codes[1]): 1}),
        EpsilonGreedy(Function(lambda states: torch.full((len(states),), codes[1]), "actions"), 0),
        lambda states: torch.distributions.Categorical(torch.eye(3)[1]),
    ]
    if codes[0] == 10:
        policies.append(lambda states: torch.distributions.Categorical(torch.eye(21)[15]))
    for policy in policies:
        assert probabilities(policy, logs)[0].tolist() == [0, 1, 0]
    stray = Function(lambda states: torch.ones(len(states)).long(), "actions")
    assert probabilities(stray, logs)[0].tolist() == [0, 0, 0, 1]
    assert "but the policy also chooses others" in Target(stray, logs).doubts[0]


def test_one_hot_rows_numbers_and_actions_of_several_columns():
    dummies = pd.get_dummies(visits(), columns=["action"], dtype=int)
    assert probabilities(Named(lambda columns: "call"), logs := qmmr.load(dummies))[0].tolist() == [0, 1, 0]
    rows = Function(lambda states: torch.eye(3)[2].expand(len(states), 3), "actions")
    assert probabilities(rows, logs)[0].tolist() == [0, 0, 1]
    from_one = qmmr.load(visits(action=np.arange(ROWS) % 2 + 1), action_space=spaces.Discrete(2, start=1))
    assert probabilities(Named(lambda columns: 2), from_one)[0].tolist() == [0, 1]
    doses = qmmr.load(visits().drop(columns="action").assign(action_fluid=0.5, action_drug=1.5))
    policy = Named(lambda columns: {"action_drug": columns["obs_lactate"], "action_fluid": 3})
    assert probabilities(policy, doses)[1] == pytest.approx([3, 0.15])


def test_arrays_and_dict_observations():
    flags = {"actions": [0, 1], "rewards": [0, 0], "terminated": [1, 1], "truncated": [0, 0]}
    nested = qmmr.Episodes.from_transitions({"arm": {"angle": [-1.0, 1.0]}, "goal": [0, 0]}, **flags)
    assert probabilities(Named(lambda columns: columns["arm_angle"] > 0), nested).argmax(1).tolist() == [0, 1]
    flat = qmmr.Episodes.from_transitions([[0.0, 1.0], [0.0, -1.0]], **flags)
    assert probabilities(Named(lambda columns: columns["observation"][:, 1] > 0), flat).argmax(1).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda columns: "cal", "chooses 'cal'.*Did you mean 'call'"),
        (lambda columns: 1, "chooses 1, but.*'admit', 'call', 'wait'"),
        (lambda columns: {"call": 0.5, "page": 0.5}, "chooses 'page'"),
        (lambda columns: {"call": 0.5}, "sum to 0.5"),
        (lambda columns: ["call", "wait"], "got 60 states"),
        (lambda columns: columns["pulse"], "column 'pulse'.*obs_lactate"),
        (lambda columns: None, "returns nothing"),
    ],
)
def test_mistakes_are_named(function, message):
    with pytest.raises(qmmr.InputError, match=message):
        probabilities(Named(function), qmmr.load(visits()))


def test_only_policies_by_position_are_warned_of_key_order(recwarn):
    rows, by_position = visits().to_dict("records"), Function(lambda states: states[:, 0] > 2, "actions")
    keyed, listed = qmmr.load(rows), qmmr.load(rows, {"observation": ["obs_lactate", "obs_age"]})
    for policy, logs in (
        (rule, keyed),
        (by_position, listed),
        (by_position, qmmr.load(visits())),
        (by_position, keyed),
    ):
        assert not recwarn
        warn_if_key_order_matters(policy, Setting(logs.observation_space, logs.action_space, logs))
    assert "first record's keys" in str(recwarn.pop().message)
