"""Rows that do not mean what they seem to: each gets a warning, and the setting that it names gives the true steps."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch import InputError, load

pytestmark = pytest.mark.filterwarnings("ignore::qmmr_torch.data.reading.ReadingWarning")


def only_warning(logs):
    (warning,) = logs.reading_warnings
    return warning


def assert_same_steps(logs, clean):
    assert logs.reading_warnings == clean.reading_warnings == ()
    for name in ("observations", "actions", "rewards", "lengths", "terminated"):
        assert getattr(logs, name).flatten().tolist() == getattr(clean, name).flatten().tolist(), name


def walks(kind, episodes=200, steps=8):
    """States [episodes, steps + 1], and the actions and rewards between them."""
    random = np.random.default_rng(0)
    real = kind != "codes"
    states, actions = [random.normal(size=episodes) if real else random.integers(7, size=episodes)], [0.0]
    for _ in range(steps):
        noise = random.normal(size=episodes)
        action = {"steered": noise / 2 - 0.3 * states[-1], "smooth": 0.9 * actions[-1] + noise / 3}.get(kind)
        actions.append((noise > 0) * 1 if action is None else action)
        moved = states[-1] + actions[-1]
        states.append(moved + random.normal(0, 0.2, episodes) if real else moved % 7)
    states, actions = np.transpose(states), np.transpose(actions[1:])
    return states, actions, 1 + actions - np.cos(states[:, :-1])


def frame(states, actions, rewards):
    columns = {"obs": states, "action": actions, "reward": rewards}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}).assign(
        episode=np.arange(states.size) // states.shape[1]
    )


@pytest.mark.parametrize("kind", ["steered", "smooth", "switched", "codes"])
def test_rows_out_of_step(kind):
    states, actions, rewards = walks(kind)
    clean, padded = load(frame(states[:, :-1], actions, rewards)), lambda values: np.pad(values, ((0, 0), (1, 0)))
    late = frame(states[:, 1:], actions, rewards)
    assert "observed='after'" in only_warning(load(late))
    assert_same_steps(load(late, observed="after"), load(frame(states[:, 1:-1], actions[:, 1:], rewards[:, 1:])))
    assert not load(late, observed="before").reading_warnings
    layouts = {"after": padded(actions), "between": np.pad(actions, ((0, 0), (0, 1)), "wrap")}
    for observed, logged in layouts.items():
        table = frame(states, logged, padded(rewards))
        assert f"observed={observed!r}" in only_warning(load(table))
        mended = load(table.assign(reward=table.reward.where(table.index % 9 > 0)), observed=observed)
        assert_same_steps(mended, clean)
        assert mended.final_observations.tolist() == states[:, -1].tolist()
    ends = late.index % 8 == 7
    assert "observed='after'" in only_warning(
        qmmr.Episodes.from_transitions(late.obs, late.action, late.reward, ends, ends)
    )


@pytest.mark.parametrize(("name", "limit"), [("CartPole-v1", 30), ("Pendulum-v1", 10)])
def test_the_resets_of_a_vector_environment(name, limit):
    envs, rows = gym.make_vec(name, 2, "sync", max_episode_steps=limit), []
    envs.action_space.seed(0)
    states, ended = envs.reset(seed=0)[0], [False, False]
    for _ in range(400):
        actions = envs.action_space.sample()
        following, rewards, terminated, truncated, _ = envs.step(actions)
        rows += zip(range(2), states, actions, rewards, terminated, truncated, ended, strict=True)
        states, ended = following, terminated | truncated
    table = pd.DataFrame(rows, columns=["env", "obs", "action", "reward", "terminated", "truncated", "idle"])
    steps, table, by = table[~table.idle].iloc[:, :-1], table.iloc[:, :-1], {"environment": "env"}
    assert "{'environment': 'env'}" in only_warning(load(table))
    assert "autoreset=True" in only_warning(load(table, by))
    assert_same_steps(load(table, by, autoreset=True), load(steps, by))
    assert not load(table, by, autoreset=False).reading_warnings


@pytest.mark.parametrize("names", [("eps_id", "t", "terminateds"), ("episode", "k", "terminated")])
def test_episodes_that_lack_their_first_steps(names):
    whole = frame(*(each[:, :8] for each in walks("switched"))).assign(k=np.arange(1600) % 8)
    whole = whole.assign(terminated=whole.k == 7)
    kept = (whole.episode % 3 > 0) | (whole.k > 2)
    table = whole[kept].rename(columns=dict(zip(("episode", "k", "terminated"), names, strict=True)))
    assert "67 of 200 episodes lack their first steps" in only_warning(load(table))
    assert_same_steps(load(table, fragments="drop"), clean := load(whole[whole.episode % 3 > 0]))
    assert len(load(table, fragments="keep")) == 200
    with pytest.raises(InputError, match="fragments='drop'"):
        load(table, {"step": names[1]})
    assert_same_steps(load(table, {"step": names[1]}, fragments="drop"), clean)
    assert not load(whole.drop(columns="k").assign(t=whole.index % 400)).reading_warnings


def heating(hours=1200):
    random = np.random.default_rng(0)
    heat, warmth = random.random(hours) < 0.4, np.zeros(hours)
    for hour in range(1, hours):
        warmth[hour] = 0.7 * warmth[hour - 1] + 0.3 * heat[hour - 1] + 0.02 * random.normal()
    times = pd.date_range("2025-01-01", periods=hours, freq="h")
    return pd.DataFrame({"at": times, "obs": warmth, "action": heat * 1, "reward": warmth - 0.4 * heat})


def test_one_long_run_is_cut_into_windows(tmp_path):
    run = heating()
    for table in (run.drop(columns="at"), run[::-1], run[::-1].drop(columns="at"), run.assign(obs=0.0)):
        assert "window=24" in only_warning(load(table))
    assert not load(run, {"episode": None}).reading_warnings
    load(run.sample(frac=1, random_state=0), {"time": "at"}, window=18).save(tmp_path / "run.npz")
    logs = load(tmp_path / "run.npz")
    assert (logs.lengths.tolist(), logs.reading_warnings) == ([18] * 66 + [12], ())
    assert (logs.observations.tolist(), logs.terminated.any()) == (run.obs.tolist(), False)
    assert logs.final_observations[logs.has_final_state].tolist() == run.obs[18::18].tolist()
    assert logs.clusters.unique_consecutive().tolist() == list(range(30))
    twins = pd.concat([run[:600].assign(house="a"), run[600:].assign(house="b", at=run["at"][:600].to_numpy())])
    twins = twins.sort_values("at")
    assert "columns={'environment': 'house', 'time': 'at'}, window=24" in only_warning(load(twins))
    assert load(twins, {"environment": "house", "time": "at"}, window=24).observations.tolist() == run.obs.tolist()
    limited = load(run, ends=24)
    assert (limited.lengths.tolist(), limited.has_final_state.any()) == ([24] * 50, False)
    with pytest.warns(UserWarning, match="no observation carries over"):
        load(run.sample(frac=1, random_state=0).drop(columns="at"), ends=24)
    houses = load(load(run.assign(episode=run.index // 30, terminated=run.index % 30 == 29)), window=20)
    assert (houses.clusters[:4].tolist(), houses.terminated[:4].tolist()) == ([0, 0, 1, 1], [False, True] * 2)


def test_sorted_rows_are_no_run():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"obs": random.normal(size=3000), "noise": random.normal(size=3000)})
    table = table.assign(action=(table.obs + table.pop("noise") > 0) * 1)
    table = table.assign(reward=table.obs**2 + table.action + random.normal(size=3000))
    for keys in (["obs"], ["action"], ["reward"], ["action", "reward"], ["action", "obs"]):
        assert not load(table.sort_values(keys).assign(row=range(3000))).reading_warnings, keys


@pytest.mark.parametrize("clock", ["date", "week", "batch"])
def test_an_allocation_that_drifts_with_the_reward(clock):
    random, ramp = np.random.default_rng(0), np.linspace(0.1, 0.9, 2000)
    days = np.arange(2000) // 50
    table = pd.DataFrame({"obs": random.normal(size=2000), "action": (random.random(2000) < ramp) * 1})
    table[clock] = pd.Timestamp("2025-03-01") + pd.to_timedelta(days, "D") if clock == "date" else days // 4
    table = table.assign(reward=2 * ramp + random.normal(size=2000))
    assert f"{{'covariate': {clock!r}}}" in only_warning(load(table))
    harmless = [table.assign(action=random.integers(2, size=2000)), table.assign(reward=table.action + table.obs)]
    for each in [
        *map(load, [*harmless, table.assign(obs=days)]),
        *(load(table, {"covariate": to}) for to in (clock, None)),
    ]:
        assert not each.reading_warnings


def test_a_test_that_switches_now_and_then():
    run, random = heating(), np.random.default_rng(0)
    table = run.assign(obs=random.normal(size=1200), action=run.index // 10 % 2, reward=run.obs)
    assert "window=1" in only_warning(load(table))
    assert len(load(table, window=1).clusters.unique()) == 30


def visits(people=400):
    random = np.random.default_rng(0)
    first, treated = random.normal(size=people), random.integers(2, size=(2, people))
    second = first / 2 + treated[0] + random.normal(0, 0.3, people)
    columns = {"W1": random.random(people), "W2": random.random(people), "L1": first, "A1": treated[0], "L2": second}
    return pd.DataFrame(columns | {"A2": treated[1], "Y": 2 * second + treated[1]})


def test_columns_for_each_visit_become_steps():
    table, roles = visits(), {"observation": ["W*", "L*"], "action": "A*", "reward": "Y"}
    for order in (table, table[sorted(table)]):
        assert "'L2' seems to come after 'A1'" in only_warning(load(order, roles | {"observation": "L*"}))
    assert not load(table, roles, wide=False).reading_warnings
    logs = load(table, roles, wide=True)
    assert_same_steps(logs, load(table[sorted(table)], roles, wide=[["L1", "A1"], ["L2", "A2"]]))
    assert (logs.entry_names, logs.terminated.all()) == (["W1", "W2", "L"], True)
    assert logs.observations[:2].tolist() == [table.loc[0, ["W1", "W2", name]].tolist() for name in ("L1", "L2")]
    assert (logs.actions.reshape(-1, 2) == torch.tensor(table[["A1", "A2"]].to_numpy())).all()
    assert logs.rewards.reshape(-1, 2).T.tolist() == [[0] * 400, table.Y.tolist()]


def test_people_who_leave_before_the_last_visit():
    rows = [[1.5, "a", 0, 2.5, "b", 1], [3.5, "b", 1, None, None, 1], [4.5, "a", None, None, None, None]]
    table = pd.DataFrame(
        [*rows, [5.5, "a", 0, 6.5, None, None]], columns=["bp_0", "drug_0", "y_1", "bp_1", "drug_1", "y_2"]
    )
    roles = {"observation": "bp*", "action": "drug*", "reward": "y*"}
    logs = load(table, roles, wide=True, censored=True)
    assert (logs.lengths.tolist(), logs.returns().tolist()) == ([2, 1, 0, 1], [1, 1, 0, 0])
    assert (logs.lost.tolist(), logs.final_observations[2:, 0].tolist()) == ([False, False, True, True], [4.5, 6.5])
    with pytest.raises(InputError, match=r"row 2, visit 1.*censored=True"):
        load(table, roles, wide=True)
    with pytest.raises(InputError, match="several visits, pass wide=True"):
        load(table, roles)


def test_an_outcome_is_neither_suggested_nor_taken_for_an_observation():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"recency": random.integers(1, 13, 3000), "treatment": random.integers(2, size=3000)})
    table["opened"] = random.random(3000) < 0.1 + 0.2 * table.treatment
    table["outcome"] = table.opened * random.gamma(4, 25, 3000)
    with pytest.raises(InputError, match=r"\{'observation': \['recency'\], 'action': 'treatment'"):
        load(table)
    roles = {"observation": ["recency", "opened"], "action": "treatment", "reward": "outcome"}
    for each in (table[sorted(table)], table.assign(outcome=table.outcome + random.normal(size=3000))):
        assert "'opened' may be caused by the action" in only_warning(load(each, roles))
    assert not load(table, roles, observed="before").reading_warnings
    assert not load(table[sorted(table)].assign(outcome=table.outcome + 1), roles).reading_warnings  # a confounder


def test_a_name_alone_is_no_sign():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"obs": random.normal(size=900), "action": np.arange(900) % 2, "reward": random.random(900)})
    flags = {name: random.integers(2, size=900) for name in ("over", "first", "censored", "case")}
    table = table.assign(**flags, weight=random.normal(70, 9, 900), stage=random.choice(4, 900, p=[0.4, 0.3, 0.2, 0.1]))
    assert load(table).reading_warnings == load(table.assign(episode=table.index // 5)).reading_warnings == ()
    for names in (["obs", "action", "reward"], ["x", "action", "reward"]):
        steps = table.iloc[:, :3].set_axis(names, axis=1).assign(step=table.index % 3, patient=table.index // 3)
        with pytest.raises(InputError, match="'episode': 'patient'"):
            load(steps)
