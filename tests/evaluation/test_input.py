from dataclasses import replace

import gymnasium
import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from tests.evaluation.worlds import LEARNED, SMALL, Watch, flat, leaning, shortened, walk, walk_logs, walk_value


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 6}, "longer than the longest episode"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"discount": 1.1}, "discount must be"),
        ({"discount": float("nan")}, "discount must be"),
        ({"confidence": 95}, "confidence must be"),
        ({"reward_range": (0, 1)}, r"the reward at row \d+"),
        ({"reward_range": (1, 0)}, "highest"),
        ({"reward_range": 3}, "reward_range must be"),
        ({"discriminator": qmmr.Neural}, "must be an instance"),
        ({"discriminator": [SMALL] * 2}, "2 discriminators for a horizon of 5"),
        ({"solver": "exact"}, "must be an instance"),
        ({"stationary": "no"}, "True or False"),
        ({"seed": -1}, "seed must be"),
        ({"effort": 0}, "effort must be"),
        ({"return_range": (1, 0)}, "return_range's highest"),
        ({"device": "abacus"}, "cannot be used here"),
        ({"distributed": True}, "init_process_group"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(qmmr.InputError, match=message):
        qmmr.evaluate(walk_logs(20), leaning(0.5), **settings)


@pytest.mark.parametrize(
    "build",
    [
        lambda: qmmr.Neural(units=0),
        lambda: qmmr.Neural(body=print),
        lambda: qmmr.ProjectedGradient(penalty=0),
        lambda: qmmr.ProjectedGradient(penalty="best"),
        lambda: qmmr.ProjectedGradient(budget=0.5),
        lambda: qmmr.ProjectedGradient(steps=0),
        lambda: qmmr.evaluate("logs.npz", leaning(0.5)),
        lambda: qmmr.evaluate(walk_logs(5).select([]), leaning(0.5)),
        lambda: qmmr.compare(walk_logs(5), [leaning(0.5)]),
        lambda: qmmr.compare(walk_logs(5), {}),
    ],
)
def test_bad_arguments_are_refused(build):
    with pytest.raises(qmmr.InputError):
        build()


@pytest.mark.parametrize("seed", range(24))
@shortened()
def test_odd_but_valid_logs_give_a_finite_answer(seed):
    random = np.random.default_rng(seed)
    count, horizon = random.choice([1, 2, 7, 60]), random.choice([1, 2, 6])
    states, actions, rewards = walk(count, horizon, random.choice([0.5, 1.0]), seed)
    states = [
        states,
        states * 0,
        states.round().astype(int),
        np.tile(states, 300),
        states.astype(np.float16),
        states > 0,
    ][seed % 6]
    rewards, lengths = rewards * random.choice([0, 1]), random.integers(1, horizon + 1, count)
    following = states[:, 1:] if random.random() < 0.5 else None
    episodes = flat(states[:, :-1], actions, rewards, lengths, random.random(count) < 0.5, following)
    result = qmmr.evaluate(
        episodes,
        leaning(0.7),
        discriminator=SMALL,
        discount=random.choice([0, 0.5, 1]),
        stationary=seed % 4 == 3 and following is not None,
    )
    assert torch.isfinite(result.weights).all()
    assert result.interval[0] <= result.estimate <= result.interval[1]
    assert result.reliable == (not result.warnings)
    assert count >= 30 or not result.reliable


def with_actions(space, codes):
    states, _, rewards = walk(160, 3)
    return flat(states[:, :-1], codes(np.random.default_rng(0)), rewards, action_space=space), qmmr.policies.Uniform()


def changed(**columns):
    logs = walk_logs(160, 3)
    return replace(logs, **{name: change(logs) for name, change in columns.items()}), leaning(0.7)


def ragged(lengths, ended):
    states, actions, rewards = walk(len(lengths), max(lengths))
    return flat(states[:, :-1], actions, rewards, np.array(lengths), np.resize(ended, len(lengths))), leaning(0.7)


def censored():
    """Some are lost before their first outcome, and so have no step at all."""
    (states, actions, rewards), random = walk(250, 3), np.random.default_rng(0)
    lost = np.arange(3) - random.choice([0, 1, 2, 3, 3, 3], (250, 1))
    columns = {
        "episode": np.arange(250).repeat(3),
        "obs": states[:, :-1],
        "action": actions,
        "reward": np.where(lost, rewards, np.nan),
    }
    table = {name: each.ravel()[lost.ravel() <= 0] for name, each in columns.items()}
    return qmmr.load(table, censored=True, ends="terminated"), leaning(0.7)


SPACES, ITEMS = gymnasium.spaces, np.random.default_rng(0).normal(size=(50, 2))
ODD = {
    "constant rewards": lambda: (*changed(rewards=lambda logs: logs.rewards * 0 + 2), {}),
    "no rewards": lambda: (*changed(rewards=lambda logs: logs.rewards * 0), {"discount": 0}),
    "one reward": lambda: (*changed(rewards=lambda logs: (torch.arange(480) == 7).double()), {}),
    "huge rewards": lambda: (*changed(rewards=lambda logs: logs.rewards * 1e16), {}),
    "constant states": lambda: (*changed(observations=lambda logs: logs.observations * 0), {}),
    "states that never move": lambda: (
        *changed(observations=lambda logs: logs.observations[::3].repeat_interleave(3, 0)),
        {},
    ),
    "a column that is always missing": lambda: (
        *changed(
            observations=lambda logs: logs.observations * torch.nan,
            reading=lambda logs: replace(logs.reading, has_gaps=True),
        ),
        {},
    ),
    "one action": lambda: (*changed(actions=lambda logs: logs.actions * 0), {}),
    "discount 0": lambda: (*changed(), {"discount": 0}),
    "uneven weights": lambda: (*changed(weights=lambda logs: 10.0 ** (torch.arange(160.0).double() % 9)), {}),
    "few clusters": lambda: (*changed(clusters=lambda logs: torch.arange(160) % 3), {}),
    "few clusters, one step": lambda: (*changed(clusters=lambda logs: torch.arange(160) % 9), {"horizon": 1}),
    "clusters": lambda: (*changed(clusters=lambda logs: torch.arange(160) % 40), {"stationary": True}),
    "levels that nobody reaches": lambda: (*ragged([2] * 159 + [9], True), {"horizon": 12}),
    "one step each, pooled": lambda: (*ragged([1] * 320, True), {"stationary": True, "horizon": 3}),
    "lost episodes": lambda: (*censored(), {}),
    "lost episodes, pooled": lambda: (*censored(), {"stationary": True}),
    "MultiDiscrete": lambda: (
        *with_actions(
            SPACES.MultiDiscrete([3, 2], start=[1, -1]), lambda random: random.integers([1, -1], [4, 1], (160, 3, 2))
        ),
        {},
    ),
    "too many to list": lambda: (
        *with_actions(SPACES.MultiDiscrete([9, 9, 9]), lambda random: random.integers(9, size=(160, 3, 3))),
        {},
    ),
    "many actions": lambda: (
        *with_actions(SPACES.Discrete(50, start=1), lambda random: random.integers(1, 51, (160, 3))),
        {},
    ),
    "action features": lambda: (
        *with_actions(SPACES.Discrete(50), lambda random: random.integers(50, size=(160, 3))),
        {"discriminator": qmmr.Neural(48, 6, 2, action_features=ITEMS)},
    ),
    "a matrix of actions": lambda: (
        *with_actions(SPACES.Box(0, 1, (2, 2)), lambda random: random.random((160, 3, 2, 2))),
        {},
    ),
}


@pytest.mark.parametrize("name", ODD)
def test_odd_logs_that_are_large_enough_for_critics_give_a_finite_answer(name):
    episodes, policy, settings = ODD[name]()
    with shortened(updates=12):
        result = qmmr.evaluate(episodes, policy, **LEARNED | settings)
    assert torch.isfinite(torch.cat([result.weights.flatten(), result.matching_loss, result.second_moment])).all()
    assert -np.inf < result.interval[0] <= result.estimate <= result.interval[1] < np.inf
    assert result.reweight(
        episodes.rewards if episodes.source_rows is None else in_table_order(episodes)
    ) == pytest.approx(result.estimate)
    assert any(note.startswith("No ") for note in result.notes) == (name == "few clusters"), result.notes


@pytest.mark.parametrize("settings", [{"discriminator": SMALL}, LEARNED], ids=["quick", "critics"])
def test_episodes_lost_at_once_do_not_count_as_earning_nothing_where_the_target_has_no_row_for_them(settings):
    episodes = censored()[0]
    episodes = replace(episodes, rewards=episodes.rewards + 10)
    result = qmmr.evaluate(episodes, np.tile([0.3, 0.7], (episodes.steps, 1)), **settings)
    assert result.interval[0] < 30 + walk_value(0.7, 3) < result.interval[1] < result.interval[0] + 1.5
    assert result.behavior_value == pytest.approx(30, abs=1)
    assert any("lost before their first step" in note for note in result.notes)


def in_table_order(episodes):
    return np.bincount(episodes.source_rows, episodes.rewards, minlength=episodes.steps + int(episodes.lost.sum()))


def among_short_ones(count, longest):
    random, lengths = np.random.default_rng(0), np.r_[np.full(count, 5), longest]
    steps = lengths.sum()
    ends = np.isin(np.arange(steps), lengths.cumsum() - 1)
    actions = random.integers(2, size=steps)
    return qmmr.Episodes.from_transitions(random.normal(size=(steps, 2)), actions, actions * 1.0, ends, ends & False)


@pytest.mark.parametrize(("settings", "advice"), [({}, "horizon=5"), ({"stationary": True, "horizon": 5}, "Leave it")])
def test_one_very_long_episode_is_refused_before_any_work(settings, advice):
    watch = Watch()
    with pytest.raises(qmmr.InputError, match=f"episode 20,?000 has 30,000 steps.*{advice}"):
        qmmr.evaluate(among_short_ones(20_000, 30_000), leaning(0.7), observers=[watch], **settings)
    assert not watch.updates


def test_the_levels_that_one_episode_has_to_itself_cost_neither_a_class_nor_imagined_steps(monkeypatch):
    asked, made, at = [], [], qmmr.Neural.at
    monkeypatch.setattr(
        qmmr.Neural, "at", lambda self, level, scales=None: made.append(level.step) or at(self, level, scales)
    )

    def policy(states, step):
        asked.append((step, len(states)))
        return leaning(0.7)(states)

    result = qmmr.evaluate(among_short_ones(300, 120), policy, **LEARNED)
    assert max(made) == 4
    assert max(count for step, count in asked if step >= 20) < 100
    assert result.reweighted_rewards[:5].sum() == pytest.approx(3.5, abs=0.05)


def test_probabilities_may_lie_in_memory_by_column():
    logs, table = walk_logs(60, 2), np.stack([np.full(120, 0.3), np.full(120, 0.7)]).T
    by_row, by_column = (qmmr.evaluate(logs, each, discriminator=SMALL) for each in (table.copy("C"), table))
    assert by_column.estimate == by_row.estimate
