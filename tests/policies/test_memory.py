"""Policies with memory, and ones that change the logged action, on logs that hold every possible episode."""

import itertools
import random

import gymnasium
import numpy as np
import pytest
import torch
from torch.distributions import Categorical, Normal

import qmmr_torch as qmmr
from qmmr_torch import baselines
from qmmr_torch.data.spaces import leaves, map_leaves
from qmmr_torch.levels.augmenting import ADDED, prepared
from qmmr_torch.policies import Deterministic, EpsilonGreedy, Function, Named, Recurrent, Uniform
from qmmr_torch.policies.binding import Setting
from qmmr_torch.policies.protocol import for_part, seeded
from qmmr_torch.policies.tables import AsLogged
from qmmr_torch.policies.target import Target

HORIZON = 4
EXACT = {"discriminator": qmmr.Tabular(), "solver": qmmr.Exact()}


def move(cell, dose):
    """The next cell of a ring of three, and the reward."""
    return (cell + 1 + dose) % 3, float(cell + dose * (2 - cell))


def every_episode(choose, draws):
    """Rows of each start and each sequence of draws, where `choose(cell, draw, doses so far)` gives the dose."""
    rows = []
    for episode, (cell, *sequence) in enumerate(itertools.product(range(3), *[range(draws)] * HORIZON)):
        doses = []
        for draw in sequence:
            doses.append(choose(cell, draw, doses))
            following, reward = move(cell, doses[-1])
            rows.append((episode, cell, doses[-1], reward, 1 / draws))
            cell = following
    return dict(zip(("episode", "obs_cell", "action", "reward", "behavior_prob"), np.array(rows).T, strict=True))


def returns(choose, draws=1):
    return every_episode(choose, draws)["reward"].reshape(-1, HORIZON).sum(1)


def logs_of(choose, draws):
    table = every_episode(choose, draws)
    return qmmr.load(table | {name: table[name].astype(int) for name in ("episode", "obs_cell", "action")})


@pytest.fixture(scope="module")
def coin_logs():
    return logs_of(lambda cell, draw, doses: draw, 2)


def at_most(count):
    return lambda cell, draw, doses: int(cell < 2 and sum(doses) < count)


def named(count, column="obs_cell"):
    return Named(
        lambda columns: 1 * ((columns[column] < 2) & (columns["given"] < count)),
        memory={"given": 0},
        remember=lambda columns, action: {"given": columns["given"] + action},
    )


def recurrent(count):
    return Recurrent(
        lambda cells, given: Deterministic(1 * ((cells.flatten() < 2) & (given[:, 0] < count))),
        torch.zeros(1),
        lambda given, cells, doses: given + doses.reshape(-1, 1),
    )


@pytest.mark.parametrize("policy", [named(1), recurrent(1)], ids=["named", "recurrent"])
def test_every_estimator_gives_the_exact_value(coin_logs, policy):
    truth = returns(at_most(1))
    assert truth.mean() != returns(at_most(HORIZON)).mean()
    result = qmmr.evaluate(coin_logs, policy, distribution=True, **EXACT)
    assert result.estimate == pytest.approx(truth.mean(), abs=1e-4)
    assert result.reweight(coin_logs.rewards) == pytest.approx(result.estimate, abs=1e-4)
    assert result.distribution.quantile(0.5).estimate == np.median(truth)
    for baseline in (baselines.tabular_fqe, baselines.pdis, baselines.wis):
        assert baseline(coin_logs, policy).estimate == pytest.approx(truth.mean())


def test_policies_with_different_memories_are_compared(coin_logs):
    policies = {"one": named(1), "two": named(2), "free": Named(lambda columns: 1 * (columns["obs_cell"] < 2))}
    policies["mixed"] = EpsilonGreedy(recurrent(1), 0.5)
    truths = {name: returns(at_most(count)).mean() for name, count in (("one", 1), ("two", 2), ("free", HORIZON))}
    truths["mixed"] = returns(lambda cell, draw, doses: draw if draw < 2 else at_most(1)(cell, 0, doses), 4).mean()
    comparison = qmmr.compare(coin_logs, policies, **EXACT)
    assert {name: each.estimate for name, each in comparison.results.items()} == pytest.approx(truths, abs=1e-4)
    assert comparison.differences["one", "free"].estimate == pytest.approx(truths["one"] - truths["free"], abs=1e-4)
    one, two, free = (prepared(coin_logs, policies[name])[0] for name in ("one", "two", "free"))
    assert one is two and free is coin_logs


class Ring(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Discrete(3), gymnasium.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = int(self.np_random.integers(3))
        return self.cell, {}

    def step(self, action):
        self.cell, reward = move(self.cell, int(action))
        return self.cell, reward, self.np_random.random() < 0.2, False, {}


@pytest.mark.parametrize("policy", [named(2, "observation"), recurrent(2)], ids=["named", "recurrent"])
def test_each_collected_episode_has_a_memory_of_its_own(policy):
    logs = qmmr.collect(gymnasium.vector.SyncVectorEnv([Ring] * 8), policy, episodes=30, horizon=6)
    assert len(logs.lengths.unique()) > 2
    for cells, doses in zip(
        *(each.split(logs.lengths.tolist()) for each in (logs.observations, logs.actions)), strict=True
    ):
        assert doses.tolist() == [at_most(2)(cell, 0, doses[:step]) for step, cell in enumerate(cells)]


def gated():
    with seeded(0):
        cell, head = torch.nn.GRUCell(3, 5), torch.nn.Linear(5, 2)

    def remember(memory, observations, actions):
        return cell(torch.cat([observations, actions[:, None]], 1), memory)

    return Recurrent(lambda observations, memory: Categorical(logits=9 * head(memory)), torch.zeros(5), remember)


def of_all_kinds():
    """Text, a flag, a number that is unknown at first, a count, a constant and a window."""

    def act(columns):
        score = np.nan_to_num(columns["dosed at"], nan=-1) + columns["window"] @ [1, -2] + columns["limit"]
        chance = 1 / (1 + np.exp(-score - (columns["mood"] == "süß") + columns["ever"] - columns["count"] / 9))
        return {0: 1 - chance, 1: chance}

    def remember(columns, action, step):
        seen = columns["observation"][:, 0]
        return {
            "mood": np.where(seen > 0, "süß", "sour"),
            "ever": columns["ever"] | (action == 1),
            "dosed at": np.where(action == 1, seen, columns["dosed at"]),
            "count": columns["count"] + action * (step + 1),
            "window": np.stack([seen, columns["window"][:, 0]], 1),
        }

    start = {"mood": "new", "ever": False, "dosed at": np.nan, "count": 0, "limit": 0.5, "window": [0, 0]}
    return Named(act, memory=start, remember=remember)


@pytest.mark.parametrize("make", [gated, of_all_kinds])
@pytest.mark.parametrize("history", [0, 1])
def test_the_state_holds_the_memory_exactly_and_a_model_can_advance_it(make, history):
    """The policy that collected the logs must find, in their states, the probabilities that it acted with."""
    env = gymnasium.wrappers.TransformObservation(
        gymnasium.make("CartPole-v1"), lambda state: 20 * state[:2], gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    )
    logs = qmmr.collect(env, make(), episodes=8, horizon=14)
    states, policy = prepared(logs, make(), history)
    target = Target(policy, states)
    assert target.memory.episodes is prepared(logs, Uniform(), history)[0]
    assert "limit" not in states.observation_space[ADDED]
    for step in range(int(logs.lengths.max())):
        owners, rows = logs.at_level(step)
        seen, actions = states.observations_at(rows, "cpu"), logs.actions[rows]
        found = target.log_prob(seen, actions, step)
        torch.testing.assert_close(found, logs.behavior_log_prob[rows].to(found), atol=1e-5, rtol=1e-4)
        places = torch.where(logs.lengths[owners] > step + 1, rows + 1, logs.steps + owners)
        following = map_leaves(lambda *parts: torch.cat(parts)[places], states.observations, states.final_observations)  # noqa: B023
        advanced = target.memory.after(seen, actions, target.memory.without(following), step)
        torch.testing.assert_close(leaves(advanced), leaves(following))


def test_a_total_of_real_actions_is_not_rounded_to_the_logged_ones():
    table = {
        "episode": [0, 0, 1, 1],
        "obs_x": [0.5, 0.1, 0.2, 0.3],
        "action": [10.0, 20, 20, 10],
        "reward": [0, 1, 2, 3],
    }
    logs = qmmr.load(table, action_space=gymnasium.spaces.Box(0, 50, ()))
    rest = Named(
        lambda seen: 30 - seen["sum"], memory={"sum": 0}, remember=lambda seen, dose: {"sum": seen["sum"] + dose}
    )
    states, policy = prepared(logs, rest)
    after = Target(policy, states).memory.after(states.observations, torch.full((4,), 2.5), logs.observations, 0)
    assert policy(after).mode.tolist() == [27.5, 17.5, 27.5, 7.5]


def test_remembered_images_stay_images_of_bytes():
    images = np.random.default_rng(0).integers(256, size=(6, 8, 8, 1), dtype=np.uint8)
    ends, space = np.arange(6) % 3 == 2, gymnasium.spaces.Box(0, 255, (8, 8, 1), np.uint8)
    logs = qmmr.Episodes.from_transitions(images, [0, 1] * 3, np.zeros(6), ends, ends & False, observation_space=space)
    brighter = Recurrent(
        lambda now, last: Deterministic(1 * (now.flatten(1).sum(1) > last.sum(1))),
        torch.zeros(64),
        lambda last, now, actions: now.flatten(1).float(),
    )
    states, policy = prepared(logs, brighter)
    [frames], [layout] = (leaves(tree[ADDED]) for tree in (states.observations, states.observation_space))
    assert layout.image and frames.dtype == torch.uint8
    light = images.reshape(2, 3, -1).sum(2, dtype=int)
    assert policy(states.observations).mode.tolist() == (np.diff(light, prepend=0) > 0).flatten().tolist()


def fails_at_step_two(given, cells, doses, step):
    return given + 1 // (2 - step)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"remember": lambda given, cells, doses: given + doses}, r"At step 0.* shape \[48, 48\].* \[48, 1\]"),
        ({"remember": lambda given, cells, doses: (given, given)}, "At step 0, remember returns 2 things"),
        ({"remember": lambda given, cells, doses: None}, "remember gives at step 0"),
        ({"remember": lambda given, cells, doses: (0.5 - given).log() + 2}, "At step 1.* NaN"),
        ({"remember": fails_at_step_two}, "remember failed at step 2.*ZeroDivisionError"),
        ({"act": lambda cells, given: (Deterministic(cells), given)}, "At step 0.* returns a tuple"),
        ({"act": lambda cells: Deterministic(cells)}, "failed at step 0"),
        ({"start": []}, "start is empty"),
        ({"remember": None}, "needs a function as remember"),
    ],
)
@pytest.mark.parametrize("estimator", [qmmr.evaluate, baselines.tabular_fqe])
def test_mistakes_in_a_recurrent_policy_name_the_step(coin_logs, estimator, changes, message):
    with pytest.raises(qmmr.InputError, match=message):
        estimator(coin_logs, Recurrent(**vars(recurrent(1)) | changes))


@pytest.mark.parametrize(
    ("memory", "remember", "message"),
    [
        ({"given": 0}, None, "memory and remember together"),
        ({"obs_cell": 0}, lambda columns, action: {}, "also a column"),
        ({"given": 0}, lambda columns, action: {"givn": action}, r"At step 0, remember returns \['givn'\]"),
        ({"given": 0}, lambda columns, action: action, "At step 0, remember returns a ndarray"),
        ({"given": 0}, lambda columns, action: {"given": action[:5]}, r"At step 0.*'given' the shape \[5\]"),
        ({"given": 0}, lambda columns, action: {"given": "many"}, "At step 0.*must hold numbers"),
        ({"given": None}, lambda columns, action: {}, "At the start"),
    ],
)
def test_mistakes_in_a_named_memory_are_named(coin_logs, memory, remember, message):
    with pytest.raises(qmmr.InputError, match=message):
        prepared(coin_logs, Named(lambda columns: 0, memory=memory, remember=remember))


class Counting:
    def __call__(self, cells, step):
        self.given = torch.zeros(len(cells)) if step == 0 or len(self.given) != len(cells) else self.given
        doses = (cells.flatten() < 2) & (self.given < 2)
        self.given = self.given + doses
        return Deterministic(doses.long())


class Smoothing(torch.nn.Module):
    level = 0.0

    def forward(self, cells):
        self.level = 0.5 * self.level + cells.float().reshape(-1, 1)
        return torch.cat([self.level, -self.level], 1)


def test_hidden_state_is_told_from_randomness(coin_logs):
    assert "keep state" in Target(Counting(), coin_logs).doubts[0]
    with pytest.raises(qmmr.InputError, match=r"(?s)failed at step 0.*keep state.*Recurrent"):
        qmmr.evaluate(coin_logs, Function(Smoothing(), "logits"))
    with pytest.warns(UserWarning, match="keep state"):
        baselines.tabular_fqe(coin_logs, Counting())
    own, calls = np.random.default_rng(0), []
    state = own.bit_generator.state
    setting = Setting(coin_logs.observation_space, coin_logs.action_space, coin_logs)
    for draw in (
        lambda count: own.integers(2, size=count),
        lambda count: np.random.default_rng().integers(2, size=count),
        lambda count: torch.randint(2, (count,)),
        lambda count: [random.randrange(2) for _ in range(count)],
        lambda count: calls.append(count) or np.ones(count, int),
    ):
        policy = Function(lambda cells, draw=draw: draw(len(cells)), "actions").bind(setting)
        assert not policy.doubts
    assert own.bit_generator.state == state


def by_cell(cell, draw, doses):
    return draw if cell else min(draw, 1)


def test_a_change_to_the_logged_action_is_exact_over_several_steps():
    logs, lower = logs_of(by_cell, 3), Named(lambda columns, logged_action: np.maximum(logged_action - 1, 0))
    truth = returns(lambda *given: max(by_cell(*given) - 1, 0), 3).mean()
    assert qmmr.evaluate(logs, lower, **EXACT).estimate == pytest.approx(truth, abs=1e-4)
    assert baselines.tabular_fqe(logs, lower).estimate == pytest.approx(truth)
    assert baselines.tabular_fqe(logs, AsLogged()).estimate == pytest.approx(returns(by_cell, 3).mean())
    once = Recurrent(
        lambda cells, given, logged_action: Deterministic(logged_action * (given[:, 0] == 0)),
        [0],
        lambda given, cells, doses: given.maximum(doses.reshape(-1, 1).sign()),
    )
    truth = returns(lambda cell, draw, doses: 0 if any(doses) else by_cell(cell, draw, doses), 3).mean()
    assert qmmr.evaluate(logs, once, **EXACT).estimate == pytest.approx(truth, abs=1e-4)
    with pytest.raises(qmmr.InputError, match="importance ratios do not exist"):
        baselines.pdis(logs, lower)
    with pytest.raises(qmmr.InputError, match="cannot act in an environment"):
        qmmr.collect(Ring(), lower, episodes=1, horizon=1)


def test_lower_doses_are_matched_by_the_default_class_and_not_taken_for_memory():
    """The target's dose in a row reveals the logged one, so neither may enter the discriminator's state."""
    generator = np.random.default_rng(0)
    state, noise, luck = generator.normal(size=(3, 1000))
    doses = 6 + state + noise
    logs = qmmr.load({"obs_x": state, "action": doses, "reward": state + doses + 0.1 * luck})
    lower = Named(lambda columns, logged_action: 0.9 * logged_action)
    result = qmmr.evaluate(logs, lower, discriminator=qmmr.Neural(value_network=False))
    assert result.estimate == pytest.approx((state + 0.9 * doses).mean(), abs=0.05)
    assert result.reliable, result.warnings


def test_each_kind_of_policy_gets_the_logged_action_as_it_was_written():
    doses, seen = np.linspace(1, 2, 12), np.arange(12.0) / 7
    logs = qmmr.load({"obs_x": seen, "action": doses, "reward": seen})
    for policy in (
        Named(lambda columns, logged_action: 0.9 * logged_action),
        Function(lambda states, logged_action: 0.9 * logged_action, "actions", numpy=True),
        lambda states, logged_action: Normal(0.9 * logged_action, 1e-9),
        0.9 * doses,
    ):
        part = logs.select(slice(4, 9))
        mix = Target(for_part(policy, logs, slice(4, 9)), part).mix(part.observations, 0, torch.arange(5))
        np.testing.assert_allclose(mix.actions[:, 0].flatten(), 0.9 * doses[4:9], rtol=1e-6)
    with pytest.raises(qmmr.InputError, match="declare it: Named"):
        Target(Named(lambda columns: 0.9 * columns["action"]), logs).mix(logs.observations, 0)
    logs = qmmr.load({"obs_x": seen, "action": ["wait", "call", "admit"] * 4, "reward": seen})
    no_calls = Target(Named(lambda _, logged_action: np.where(logged_action == "call", "wait", logged_action)), logs)
    chosen = no_calls.mix(logs.observations, 0, torch.arange(12)).probabilities.argmax(1)
    assert [logs.categories["action"][code] for code in chosen] == ["wait", "wait", "admit"] * 4


def test_baselines_count_the_first_states_of_episodes_that_were_lost():
    """Half of the second cell's rows have no outcome, so the complete rows would give 1/3."""
    cells, rewards = np.repeat([0, 1], 8), np.repeat([0, 1, np.nan], [8, 4, 4])
    table = {"obs_cell": cells, "action": np.arange(16) % 2, "reward": rewards, "behavior_prob": np.full(16, 0.5)}
    logs = qmmr.load(table, censored=True)
    for policy in (Uniform(), AsLogged(), np.full((16, 2), 0.5)):
        assert baselines.tabular_fqe(logs, policy).estimate == pytest.approx(1 / 2)
    for baseline in (baselines.on_policy, baselines.pdis, baselines.wis):
        assert baseline(logs, Uniform()).estimate == pytest.approx(1 / 3)
