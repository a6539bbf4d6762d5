"""Each misreading gives a warning, which its own advice answers, and ordinary tables give none."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from qmmr_torch.data.loading import load

pytestmark = pytest.mark.filterwarnings("ignore::qmmr_torch.data.reading.ReadingWarning", "ignore:.*no time-outs")


def panel(seed=0, episodes=60, steps=6):
    """Episodes in which the observation carries over, and columns that a test may leave in under any name."""
    random, rows = np.random.default_rng(seed), episodes * steps
    who, when = np.divmod(np.arange(rows), steps)
    return pd.DataFrame(
        {
            "obs": (random.normal(size=(episodes, 1)) + random.normal(0, 0.4, (episodes, steps)).cumsum(1)).ravel(),
            "action": random.integers(2, size=rows),
            "reward": random.normal(size=rows),
            "who": random.permutation(9000)[who],
            "when": when,
            "moment": pd.Timestamp("2024-03-01") + pd.to_timedelta(when * 1440 + who, "min"),
            "closes": when == steps - 1,
        }
    )


def table(**names):
    """The panel with only the extra columns that are named, as in table(user_id="who")."""
    return panel()[["obs", "action", "reward"]].assign(**{name: panel()[source] for name, source in names.items()})


def shuffled(frame):
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def bandit(seed=0, **columns):
    return shuffled(panel(seed)).iloc[:, :3].assign(**columns)


ROWS = np.arange(360)
RANDOM = np.random.default_rng(1)
MISREAD = {
    "a person's id": (shuffled(table(userId="who")), "share 60 values of the ignored column 'userId'"),
    "an id in runs": (table(k="who"), "{'episode': 'k'}"),
    "ids by time": (
        table(at="moment").assign(k=panel().who.map("x{}".format)).sort_values("at"),
        "'time': 'at'",
    ),
    "an id and a counter": (shuffled(table(a1="who", b1="when")), "{'episode': 'a1', 'step': 'b1'}"),
    "a panel": (table(k="who", at="moment").sort_values("at"), "{'episode': 'k', 'time': 'at'}"),
    "long episodes": (bandit(obs=RANDOM.normal(size=360).cumsum(), k=ROWS // 60), "share 6 values"),
    "ids of several workers": (table().assign(episode=ROWS // 6 % 20, seed=ROWS // 120), "'seed' differs"),
    "mixed environments": (
        table(done="closes").assign(env_id=ROWS // 180).iloc[ROWS % 2 * 180 + ROWS // 2].assign(terminal=False),
        "several environments",
    ),
    "shuffled days": (shuffled(table(episode="who").assign(day=ROWS % 6 * 7)), "{'time': 'day'}"),
    "a placeholder": (
        table(episode="who").assign(action=np.where(ROWS % 6 == 5, -1, ROWS % 2), reward=ROWS % 6 == 0),
        "ends with the action -1",
    ),
    "a counter": (table(n_seen="when"), "'n_seen' counts up and starts again"),
    "a flag by name": (table(is_done="closes"), "{'done': 'is_done'}"),
    "a flag by values": (table(z="closes"), "{'done': 'z'}"),
    "start flags": (table().assign(episode_starts=ROWS % 6 == 0), "{'first': 'episode_starts'}"),
    "ids within flags": (table(run="who").assign(done=ROWS % 12 == 11), "'run' looks like an episode's id"),
    "time-outs": (table().assign(terminal=ROWS % 12 == 11, timed_out=ROWS % 12 == 5), "{'truncated': 'timed_out'}"),
    "terminations": (table(episode="who", is_terminated="closes"), "60 episodes that it calls terminated"),
    "newest first": (table(episode="who", v="moment")[::-1], "'v' runs backward"),
    "day first": (table(episode="who").assign(v=panel().moment.dt.strftime("%d/%m/%y 23:00"))[::-1], "'v' runs back"),
    "epochs": (shuffled(table(episode="who").assign(v=1.7e12 + ROWS * 999)), "{'time': 'v'}"),
    "a shuffled counter": (shuffled(table(episode="who", v="when")), "{'time': 'v'}"),
    "repeated people": (table(episode="who").assign(patient_id=ROWS // 18), "{'cluster': 'patient_id'}"),
    "a weight by name": (bandit(sample_weight=1 + ROWS % 7 / 2), "{'weight': 'sample_weight'}"),
    "a weight by values": (bandit(reward=ROWS % 9 == 0, k=np.where(ROWS % 9, 20, 1)), "{'weight': 'k'}"),
    "counts": (pd.DataFrame({"obs": [0, 0, 1], "action": [0, 1, 0], "reward": 1, "n": [5, 90, 7]}), "{'weight': 'n'}"),
    "chained rows": (table().assign(next_obs=np.roll(panel().obs, -1)), "most rows start where"),
    "one break": (
        table(done="closes").assign(next_obs=np.roll(panel().obs, -1) + (ROWS == 200)),
        r"next_observations at row 200 .*\(1 of 360",
    ),
    "an unused buffer": (
        table(truncated="closes", terminal="closes").astype(float).mul(ROWS < 342, axis=0),
        "last 18 rows, from row 342",
    ),
    "censored": (bandit(obs=np.where(ROWS % 3, "<5", (ROWS / 7).astype(str))), "'<5'.*read as labels"),
    "units": (bandit(obs=RANDOM.choice(["5 mg", "10 mg", "100mg"], 360)), "mg'.*read as labels"),
    "a stray action": (bandit(action=np.where(ROWS, RANDOM.choice(["mail", "none"], 360), "call")), "only 1 of 360"),
    "punctuation": (bandit(action=RANDOM.choice(["email", "e-mail", "none"], 360)), "much like"),
    "markup": (bandit(action=RANDOM.choice(["mail", "<b>mail</b>", "none"], 360)), "much like"),
    "a typo": (bandit(action=np.where(ROWS < 4, "dicsount", np.where(ROWS % 2, "discount", "no"))), "like 'discount'"),
    "free text": (bandit(obs=[f"note {row}" for row in ROWS]), "nearly every row has another label"),
    "action_time": (bandit(action_time=ROWS).rename(columns={"action": "action_id"}), r"{'action': \['action_id'\]}"),
    "only suspects": (bandit(action_id=ROWS, action_ts=ROWS).drop(columns="action"), "took in 'action_ts',"),
    "observation_id": (
        bandit(observation_id=ROWS).rename(columns={"obs": "observation_x"}),
        "took in 'observation_id'",
    ),
    "obs_next": (bandit(obs_next=ROWS / 7).rename(columns={"obs": "obs_now"}), "took in 'obs_next'"),
}


@pytest.mark.parametrize("kind", MISREAD)
def test_a_warning_stands_until_its_advice_is_taken(kind):
    frame, expected = MISREAD[kind]
    (warning,) = load(frame).reading_warnings
    assert re.search(expected, warning)
    answers = [ast.literal_eval(each) for each in re.findall(r"columns=(\{[^}]*\})", warning) if "..." not in each]
    assert answers
    for columns in answers:
        if "continuous" not in columns or kind == "units":
            left = load(frame, columns).reading_warnings
            # Weeks that start again still look like steps, after their ids were called clusters.
            assert not left or ("cluster" in columns and "counts up" in left[0])


@pytest.mark.parametrize("seed", range(3))
def test_ordinary_tables_give_no_warning(seed):
    random, steps = np.random.default_rng(seed), panel(seed)
    extras = {
        "": ROWS,
        "id": ROWS + 1000,
        "request_id": [f"{number:x}" for number in random.integers(2**60, size=360)],
        "item_id": random.integers(80, size=360),
        "country": random.choice(["NO", "CH", "JP"], 360),
        "age": random.integers(18, 90, 360),
        "hour": ROWS % 24,
        "position": ROWS % 3 + 1,
        "response_time": random.exponential(size=360),
        "clicked_before": random.random(360) < 0.2,
        "count": random.poisson(3, 360) + 1,
        "propensity": random.uniform(0.1, 0.9, 360),
        "price": random.normal(50, 5, 360).round(),
        "comment": random.choice(["", "ok", None], 360),
        "info": [{"a": [1]}] * 360,
        "model": "v1",
    }
    plain = steps.iloc[:, :3]
    bands = random.choice(["<18", "18-24", "25-64", "65+"], 360)
    tail = random.choice(
        [f"town {letter}" for letter in "abcdefghijklmnopqrst"], 360, p=np.diff(np.linspace(0, 1, 21) ** 3)
    )
    blood = random.choice(["A+", "A-", "AB+", "0-"], 360)
    frames = [
        bandit(seed, **extras, timestamp=steps.moment),
        bandit(seed, **extras).sort_values("country"),
        bandit(seed, age=extras["age"], obs=extras["age"] / 10 + random.normal(size=360), at=steps.moment),
        bandit(seed, region=ROWS // 60, obs=ROWS // 60 + random.normal(size=360)),
        bandit(seed, day=ROWS // 12, date=steps.moment.sort_values().dt.date.to_numpy(), user_id=ROWS),
        bandit(seed).drop(columns="obs").assign(obs_band=bands, obs_town=tail, obs_blood=blood, obs_time=ROWS / 9),
        plain.assign(episode=steps.who, **extras, steps_left=5 - steps.when, weight=70 + random.normal(size=360)),
        plain.assign(
            episode=steps.who, t=steps.when, at=steps.moment, patient=steps.who, due_date=steps.moment[::-1].to_numpy()
        ),
        shuffled(plain.assign(episode=steps.who, step=steps.when, timestamp=steps.moment, is_done=steps.closes)),
        plain.assign(done=steps.closes, run=steps.who, t=steps.when, next_obs=np.roll(steps.obs, -1)),
        plain.assign(terminated=random.random(360) < 0.65, truncated=ROWS % 40 == 39),
        plain.assign(obs=ROWS % 4, reward=0).sort_values(["obs", "action"], ascending=False),
    ]
    assert [load(frame).reading_warnings for frame in frames] == [()] * len(frames)


def test_files_whose_order_or_numbers_are_in_doubt(tmp_path):
    table(episode="who").to_parquet(tmp_path / "by-action", partition_cols=["action"], index=False)
    assert "which comes first" in load(tmp_path / "by-action").reading_warnings[0]
    (tmp_path / "logs.csv").write_text("obs;action;reward\n1;0;1.250\n2;1;980\n")
    assert "'1.250' was read as 1.25" in load(tmp_path / "logs.csv").reading_warnings[0]
    assert not load(tmp_path / "logs.csv", decimal=",").reading_warnings
    (tmp_path / "logs.csv").write_text("name,obs,action,reward\na,1.5,0,1\nb,2,1,3\nTotal,3.5,1,4\n")
    assert load(tmp_path / "logs.csv").reading.notes == ("Row 4 sums up the others, and was dropped.",)


def test_units_are_dropped_from_a_declared_quantity():
    logs = load(pd.DataFrame({"obs": ["5 mg", "0.5mg", "12"], "action": 0, "reward": 0}), {"continuous": "obs"})
    assert logs.observations.tolist() == [5, 0.5, 12]


def test_breaks_show_beside_an_observation_that_the_user_named():
    frame = table(done="closes").rename(columns={"obs": "speed"}).assign(next_speed=np.roll(panel().obs, -1))
    assert not load(frame, {"observation": "speed"}).reading_warnings
    frame.loc[200, "next_speed"] += 1
    assert "'next_speed' at row 200" in load(frame, {"observation": "speed"}).reading_warnings[0]


def test_an_error_that_an_unused_buffer_causes_says_so():
    with pytest.raises(ValueError, match="unused part of a buffer"):
        load(table(done="closes").astype(float).mul(ROWS < 342, axis=0))
