"""Random episodes, written in each form of table, come back the same."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from qmmr_torch.data.loading import load
from qmmr_torch.data.naming import columns_by_name
from qmmr_torch.data.readers import dialects, text_files

pytestmark = pytest.mark.filterwarnings("error::qmmr_torch.data.reading.ReadingWarning")

FEATURES = ["obs_level", "obs_town", "obs_count", "obs_alarm"]
ROLES = {"time": "seen", "cluster": "clinic", "weight": "stands_for"}
TIMES = ["%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y, %H:%M:%S", "%Y/%m/%d %H:%M +0100"]


def random_steps(random):
    lengths = random.integers(1, 7, size=random.integers(12, 30))
    episode, rows = np.repeat(np.arange(len(lengths)), lengths), lengths.sum()
    last = np.append(np.diff(episode) > 0, True)
    terminated = last & (random.random(rows) < 0.5)
    return pd.DataFrame(
        {
            "episode": [f"e{number:03}" for number in episode] if random.random() < 0.5 else 10**17 + episode,
            "seen": pd.Timestamp("2024-01-09") + pd.to_timedelta(random.integers(1, 4000, rows).cumsum(), "min"),
            "clinic": random.choice(["north", "south", "west"], len(lengths))[episode],
            "stands_for": random.integers(1, 40, len(lengths))[episode] / 4,
            "obs_level": pd.Series(random.normal(0, 2000, rows).round(4)).mask(random.random(rows) < 0.2),
            "obs_town": random.choice(["Köln", "São Paulo", 'Big "Apple"', "a, b; c", "two\nlines"], rows),
            "obs_count": random.integers(-50, 5000, rows),
            "obs_alarm": random.random(rows) < 0.5,
            "action": random.choice(["call", "wait", "send mail"], rows),
            "reward": random.normal(size=rows).round(2),
            "terminated": terminated,
            "truncated": last & ~terminated,
        }
    )


def as_text(steps, random):
    return steps.assign(seen=steps.seen.dt.strftime(TIMES[random.integers(len(TIMES))]))


def records(steps):
    return json.loads(steps.to_json(orient="records", date_format="iso"))


def lines(path, items):
    path.write_text("".join(json.dumps(item) + "\n" for item in items))


def delimited(steps, path, random):
    sep, decimal = [(",", "."), (";", ","), ("\t", "."), ("|", ",")][random.integers(4)]
    text = as_text(steps, random).to_csv(sep=sep, decimal=decimal, quoting=int(random.choice([0, 1])), index=False)
    data = (random.choice(["", "Visits, 2024\n\n"]) + text).encode(random.choice(["utf-8", "utf-8-sig", "utf-16"]))
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)


def folder(write):
    def parts(steps, path, random):
        path.mkdir()
        for number, rows in enumerate(np.array_split(np.arange(len(steps)), 12)):
            write(steps.iloc[rows], path / f"part.{number}{path.name[path.name.index('-') :].replace('-', '.')}")

    return parts


def nested(steps):
    states = [{name[4:]: value for name, value in row.items()} for row in records(steps[FEATURES])]
    return steps.drop(columns=FEATURES).assign(obs=states)


FILES = {
    "logs.csv": delimited,
    "logs.tsv.gz": delimited,
    "logs.jsonl": lambda steps, path, random: lines(path, records(as_text(steps, random))),
    "nested.json": lambda steps, path, random: path.write_text(json.dumps(records(nested(steps)))),
    "logs.parquet": lambda steps, path, random: steps.to_parquet(path, row_group_size=7),
    "nested.parquet": lambda steps, path, random: nested(steps).to_parquet(path),
    "by-clinic": lambda steps, path, random: steps.to_parquet(path, partition_cols=["clinic"], index=False),
    "parts-parquet": folder(lambda steps, path: steps.to_parquet(path, index=False)),
    "parts-csv": folder(lambda steps, path: steps.to_csv(path, index=False)),
    "parts-jsonl": folder(lambda steps, path: lines(path, records(steps))),
    # Excel keeps 15 digits of a number.
    "logs.xlsx": lambda steps, path, random: steps.astype({"episode": str}).to_excel(path, startrow=2, index=False),
}
OBJECTS = {
    "pandas": lambda steps: steps,
    "nullable": lambda steps: steps.convert_dtypes().astype({"action": "category"}),
    "zoned": lambda steps: steps.assign(seen=steps.seen.dt.tz_localize("UTC").dt.tz_convert("America/New_York")),
    "epochs": lambda steps: steps.assign(seen=steps.seen.astype("datetime64[ns]").astype("int64")),
    "dicts in cells": nested,
    "arrow": lambda steps: pa.Table.from_pandas(steps, preserve_index=False),
    "rows": records,
    "columns": lambda steps: {name: steps[name].to_numpy() for name in steps},
}


def assert_same(logs, steps):
    by_episode = steps.groupby("episode")
    columns = columns_by_name(logs.observation_space, logs.reading, logs.categories)(logs.observations.numpy())
    for name in FEATURES:
        np.testing.assert_array_equal(columns[name], steps[name].tolist())
    assert np.array(logs.categories["action"])[logs.actions].tolist() == steps.action.tolist()
    assert logs.rewards.tolist() == steps.reward.tolist()
    assert logs.lengths.tolist() == by_episode.size().tolist()
    assert logs.terminated.tolist() == by_episode.terminated.last().tolist()
    assert logs.weights.tolist() == by_episode.stands_for.first().tolist()
    assert pd.factorize(logs.clusters.numpy())[0].tolist() == pd.factorize(by_episode.clinic.first())[0].tolist()
    assert str(steps.episode.iloc[-1]) in logs.episode_name(len(logs) - 1)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", [*FILES, *OBJECTS])
def test_every_form(tmp_path, form, seed):
    random = np.random.default_rng([seed, *form.encode()])
    steps = random_steps(random)
    written = steps.iloc[random.permutation(len(steps)), random.permutation(steps.shape[1])].reset_index(drop=True)
    source = OBJECTS[form](written) if form in OBJECTS else tmp_path / form
    if form in FILES:
        FILES[form](written, source, random)
    assert_same(logs := load(source, ROLES, missing="keep"), steps)
    logs.save(tmp_path / "saved.npz")
    assert_same(saved := load(tmp_path / "saved.npz"), steps)
    assert saved.describe() == logs.describe()


@pytest.mark.parametrize("seed", range(12))
def test_the_size_of_a_block_changes_nothing(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    steps = random_steps(random)
    steps["obs_town"] = steps.obs_town if seed % 3 == 0 else random.choice(["Köln", "Bern"], len(steps))
    for module in (text_files, dialects):
        monkeypatch.setattr(module, "BLOCK_BYTES", int(random.integers(40, 900)))
    delimited(steps, tmp_path / "logs.csv", random)
    assert_same(load(tmp_path / "logs.csv", ROLES, missing="keep"), steps)


def test_what_only_a_late_block_shows(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 64)
    rows = [f"{row};1.000;{row % 2};2" for row in range(1, 60)]
    (tmp_path / "logs.csv").write_text("\r\n".join(["episode;obs;action;reward", *rows, "007;2.500;0;0,5", "", ""]))
    logs = load(tmp_path / "logs.csv")
    assert len(logs) == 60
    assert sorted(set(logs.observations.tolist())) == [1000, 2500]
    assert "episode '007' (line 61)" in map(logs.episode_name, range(60))


def test_many_labels_and_late_flags_are_read_like_few(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 2000)
    rows = [f"user {row},{row}.5 ,0,{row},true" for row in range(300)]
    for last, count in (("user 300,0,0,0,1", 301), ("user 299\x00,0,0,0,Yes", 300)):
        rows[-1] = rows[-1].replace("true", "False")
        (tmp_path / "logs.csv").write_text("\n".join(["episode,obs,action,reward,terminated", *rows, last]))
        logs = load(tmp_path / "logs.csv")
        assert (len(logs), int(logs.terminated.sum()), logs.observations[298]) == (count, 300, 298.5)
    (tmp_path / "logs.csv").write_text("\n".join(["episode,obs,action,reward,terminated", *rows, "NULL,0,0,0,1"]))
    with pytest.raises(ValueError, match="row 302, column 'episode': the value is missing"):
        load(tmp_path / "logs.csv")
