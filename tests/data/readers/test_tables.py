import gzip
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch
from gymnasium import spaces

from qmmr_torch.data import limits
from qmmr_torch.data.loading import load
from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError

CLEAN = """episode,step,obs_0,obs_1,action,reward,terminated,truncated,behavior_prob
0,0,0.5,Köln,1,1.25,false,false,0.5
0,1,-1.125,Bern,0,2,true,false,0.25
1,0,1500.5,Bern,2,0,false,false,0.125
1,1,4,Zürich,1,-3,false,false,0.5
1,2,0.25,Köln,0,0.5,false,true,0.5
"""
HEADER, *ROWS = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, name="logs.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load(tmp_path / name, columns, **options)

    return read


def frame():
    return pd.read_csv(io.StringIO(CLEAN))


def assert_is_clean(episodes):
    assert episodes.observations.tolist() == [[0.5, 1], [-1.125, 0], [1500.5, 0], [4, 2], [0.25, 1]]
    assert list(episodes.categories.values()) == [["Bern", "Köln", "Zürich"]]
    assert (episodes.observation_space, episodes.action_space) == (Space((2,), (0, 3)), Space((), (3,)))
    assert episodes.actions.tolist() == [1, 0, 2, 1, 0]
    assert episodes.returns().tolist() == [3.25, -2.5]
    assert episodes.terminated.tolist() == [True, False]
    assert episodes.behavior_log_prob.exp().tolist() == pytest.approx([0.5, 0.25, 0.125, 0.5, 0.5])


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "decimal commas": SEMICOLONS,
    "grouped digits": "sep=;\n" + SEMICOLONS.replace("1500", "1.500"),
    "upper case": CLEAN.replace(HEADER, HEADER.upper().replace("_", " ")).replace("true", "TRUE"),
    "padded": CLEAN.replace(",", " , "),
    "yes": CLEAN.replace("true", "Yes").replace("false", "no"),
    "ones": CLEAN.replace("true", "1").replace("false", "0.0"),
    "title": "Logs of action and reward, March\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,,,,,,\n \n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "index": frame().to_csv(),
    "R": "\n".join([HEADER, *(f"{number},{row}" for number, row in enumerate(ROWS, 1))]),
    "percent": CLEAN.replace(",0.125", ",12.5%").replace("-3", "−3"),
    "full width": CLEAN.replace("1500.5", "１５００．５"),
    "fixed width": CLEAN.replace("Köln", "Köln\0\0", 1),
    "decomposed": CLEAN.replace("ö", "o\u0308", 1),
    "reordered columns": frame().iloc[:, ::-1].to_csv(index=False),
}


@pytest.mark.parametrize("way", SAVED)
def test_tables_as_people_save_them(read, way):
    assert_is_clean(read(SAVED[way]))


def test_code_pages(read):
    with pytest.warns(UserWarning, match="row 2 is not UTF-8"):
        assert_is_clean(read(CLEAN.encode("cp1252")))
    assert_is_clean(read(CLEAN.encode("mac_roman"), encoding="mac_roman"))
    with pytest.raises(InputError, match="Row 2 is not UTF-8, but other rows"):
        read(CLEAN.encode().replace("ö".encode(), b"\xf6", 1))


def test_other_formats(read):
    assert_is_clean(read(gzip.compress(CLEAN.encode()), name="logs.CSV.gz"))
    assert_is_clean(read(frame().to_json(orient="records", lines=True), name="logs.jsonl"))
    assert_is_clean(read(frame().to_json(orient="records", indent=2), name="logs.json"))
    assert_is_clean(read(frame().astype({"obs_1": "category"}).to_parquet(), name="logs.parquet"))
    for source in (frame(), frame().convert_dtypes(), frame().set_index(["episode", "step"])):
        assert_is_clean(load(source))
    for orient in ("records", "list"):
        assert_is_clean(load(frame().to_dict(orient)))


def test_text_needs_no_extras(tmp_path):
    (tmp_path / "logs.csv").write_text(CLEAN, encoding="utf-8")
    for name in ("pandas", "openpyxl", "h5py", "minari"):
        (tmp_path / f"{name}.py").write_text("raise ImportError", encoding="utf-8")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
    code += "from qmmr_torch.data.loading import load; assert len(load(sys.argv[1])) == 2"
    subprocess.run([sys.executable, "-c", code, tmp_path / "logs.csv"], check=True)


@pytest.mark.parametrize("seed", range(4))
def test_rows_in_any_order(seed):
    table = frame().assign(episode=["run-9"] * 2 + ["run-10"] * 3, target_prob_0=0.0, target_prob_2=np.arange(5) / 4)
    table = table.assign(target_prob_1=1 - table.target_prob_2).sample(frac=1, random_state=seed)
    assert_is_clean(episodes := load(table))
    assert table.reward.to_numpy()[episodes.source_rows].tolist() == episodes.rewards.tolist()
    assert episodes.target_probabilities[:, 2].tolist() == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.25", "", "row 2, column 'reward': the cell is empty"),
        ("Zürich", " ", "row 5, column 'obs_1': the cell is empty"),
        ("1500.5", "N/A", "row 4, column 'obs_0': 'N/A' is not a number"),
        ("1500.5", "1_5", "row 4, column 'obs_0'"),
        ("1500.5", "nan", "Column 'obs_0' is NaN at row 4"),
        ("1500.5", "1e300", "row 4: too large"),
        ("1500.5", "1500,5", "Row 4 has 10 cells"),
        ("Zürich", '"Zürich', "Row 5 cannot be split"),
        ("Zürich", "BERN", "row 5, column 'obs_1': 'BERN' may be the same as 'Bern'"),
        ("1,2,0.25", "1,1,0.25", "row 6, column 'step': step 1 is repeated.*row 5"),
        ("1,2,0.25", "1,3,0.25", "row 6, column 'step'.*gap"),
        (ROWS[0], "", "row 3, column 'step'.*first rows are missing"),
        ("-3,false", "-3,true", "terminated is set at row 5"),
        ("-3,false", "-3,maybe", "row 5, column 'terminated': 'maybe' is not true or false"),
        (",0.125", ",0", "row 4.*probability 0"),
        (",0.125", ",12.5", "row 4.*Q-values"),
        ("reward", "gain", "No column or array holds the reward.*'gain'"),
        ("truncated", "Reward", "More than one column could be the reward"),
        ("\n".join(ROWS), "", "no episodes"),
    ],
)
def test_mistakes_name_file_row_and_column(read, old, new, message):
    with pytest.raises(InputError, match=rf"logs\.csv: .*{message}"):
        read(CLEAN.replace(old, new))


def test_behavior_probabilities_are_optional_and_checked():
    assert load(frame().drop(columns="behavior_prob")).behavior_log_prob is None
    logarithms = frame().assign(behavior_prob=np.log(frame().behavior_prob))
    with pytest.raises(InputError, match="look like log-probabilities"):
        load(logarithms)
    assert_is_clean(load(logarithms, {"behavior_log_prob": "behavior_prob"}))
    with pytest.raises(InputError, match="all 1"):
        load(frame().assign(behavior_prob=1))
    assert load(frame().assign(behavior_prob=1), {"behavior_prob": None}).behavior_log_prob is None
    densities = load(frame().assign(action=frame().obs_0, behavior_prob=7.0))
    assert densities.behavior_log_prob.exp().tolist() == pytest.approx([7] * 5)


def test_an_ambiguous_number_needs_the_decimal_mark(read):
    table = "observation;action;reward\n0;0;1,250\n1;1;3\n"
    with pytest.raises(InputError, match=r"row 2, column 'reward': '1,250' could be 1250 or 1\.25"):
        read(table)
    assert [read(table, decimal=mark).rewards[0] for mark in ".,"] == [1250, 1.25]


def test_endings_without_flags():
    table = frame().drop(columns=["terminated", "truncated"])
    with pytest.raises(InputError, match="from 2 to 3 steps"):
        load(table)
    assert_is_clean(load(table, ends=3))
    assert load(table, ends="terminated").terminated.all()
    assert not load(table, ends="truncated").terminated.any()
    assert not load(table[:4]).terminated.any()
    with pytest.raises(InputError, match="more than ends=2"):
        load(table, ends=2)
    with pytest.raises(InputError, match="no column tells the episodes apart"):
        load(table.drop(columns="episode"))
    for dropped in (["episode"], ["step"], ["episode", "step"], ["truncated"], ["episode", "truncated"]):
        assert_is_clean(load(frame().drop(columns=dropped)))


def test_bandit_logs_with_mapped_columns(read):
    table = "item,click,age,city,target_prob_b,target_prob_a\nb,1,61,Oslo,0.9,0.1\na,0,35,NA,0.3,0.7\n"
    episodes = read(table, {"action": "Item", "reward": "click", "observation": ["city", "age"]})
    assert episodes.lengths.tolist() == [1, 1]
    assert episodes.terminated.all()
    assert episodes.categories == {"city": ["NA", "Oslo"], "item": ["a", "b"]}
    assert episodes.observations.tolist() == [[1, 61], [0, 35]]
    assert episodes.actions.tolist() == [1, 0]
    assert episodes.target_probabilities.tolist() == [[0.1, 0.9], [0.7, 0.3]]
    assert read(table, {"action": "item", "reward": "click", "observation": []}).observation_space.choices == 1
    with pytest.raises(InputError, match="no column 'town'"):
        read(table, {"action": "item", "reward": "click", "observation": "town"})
    with pytest.raises(InputError, match="unknown role 'rewards'"):
        read(table, {"rewards": "click"})


def test_target_probabilities_are_checked_and_reveal_unlogged_actions():
    def with_target(*values):
        return load(frame().assign(**{f"target_prob_{code}": value for code, value in enumerate(values)}))

    assert with_target(0.25, 0.25, 0.25, 0.25).action_space.choices == 4
    for values, message in ((np.log([0.5, 0.25, 0.25]), "log-probabilities"), ((3, 5, 2), "Q-values")):
        with pytest.raises(InputError, match=message):
            with_target(*values)


def test_numbered_columns_sort_by_number():
    table = pd.DataFrame({f"obs_{index}": [index + 0.5] for index in sorted(range(12), key=str)})
    episodes = load(table.assign(action_1=0.5, action_0=2, action_prob=0.1, reward=0))
    assert episodes.observations.tolist() == [[index + 0.5 for index in range(12)]]
    assert episodes.actions.tolist() == [[2, 0.5]]


@pytest.mark.filterwarnings("ignore:.*counts up and starts again")
def test_whole_numbers_are_judged_by_their_values():
    rows = np.arange(400)
    table = pd.DataFrame(
        {"slot": rows % 3 + 1, "state": rows % 70, "income": rows * 997, "action": rows % 2, "reward": 0}
    )
    for typed in (table, table.astype(float)):
        mixed = load(typed, {"observation": ["slot", "state", "income"]})
        assert mixed.observation_space == Space((3,), (4, 0, 0))
        assert mixed.observations.tolist() == table.iloc[:, :3].to_numpy().tolist()
        assert mixed.observations.dtype == torch.float64
        assert load(typed, {"observation": "state"}).observation_space == Space((), (70,))
        assert load(typed, {"observation": "income"}).observation_space == Space(())
    chosen = load(table, {"observation": ["slot", "state"], "categorical": "state", "continuous": ["slot", "action"]})
    assert (chosen.observation_space, chosen.action_space) == (Space((2,), (0, 70)), Space(()))
    assert load(table, {"observation": "slot"}, action_space=spaces.Discrete(5)).action_space.choices == 5
    with pytest.raises(InputError, match=r"'income'.*past the limit.*categorical"):
        load(table.assign(income=rows * 10**5), {"observation": "slot", "action": "income"})
    ids = load(table.assign(income=rows % 2 * 10**7), {"observation": "income", "categorical": "income"})
    assert (ids.observations[:3].tolist(), ids.categories) == ([0, 1, 0], {"income": ["0", "10000000"]})


def test_cells_that_hold_lists_and_next_observations(read):
    states = [[0.5, 1.5], [2.5, 3.5], [4.5, 5.5]]
    table = pd.DataFrame(
        {"episode": 0, "observation": states[:2], "next_observation": states[1:], "action": 0, "reward": 1}
    )
    printed = table.assign(observation=list(np.array(states[:2])))
    for episodes in (
        load(table),
        read(table.to_csv()),
        read(printed.to_csv()),
        read(table.to_parquet(), name="logs.parquet"),
        read(table.to_json(orient="records", lines=True), name="logs.jsonl"),
        read(json.dumps({"observations": states, "actions": [0, 0], "rewards": [1, 1]}), name="logs.jsonl"),
    ):
        assert episodes.observations.tolist() == states[:2]
        assert episodes.final_observations.tolist() == states[2:]


def test_json_lines_name_the_row(read):
    good = '{"observation": 0.5, "action": 1, "reward": 2}\n\n'
    for bad, message in (
        ('{"action": 0, "reward": 1}', "row 3, column 'observation'"),
        ("{oops", "Row 3"),
        ("7", "row 3"),
    ):
        with pytest.raises(InputError, match=message):
            read(good + bad, name="logs.jsonl")


def test_files_that_unpack_past_memory_are_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "usable_memory", lambda: 10**6)
    table = pd.DataFrame({"observation": np.zeros(50_000), "action": 0, "reward": 0})
    for content, name in (
        (table.to_parquet(), "logs.parquet"),
        (gzip.compress(table.to_csv(index=False).encode()), "logs.csv.gz"),
    ):
        assert len(content) < 10_000
        with pytest.raises(InputError, match="past the limit"):
            read(content, name=name)


def test_a_long_text_in_every_row_is_never_repeated(tmp_path):
    texts = pa.DictionaryArray.from_arrays(np.zeros(20_000, np.int32), ["x" * 30_000])  # 600 MB if it were
    table = pa.table({"obs": texts, "action": np.zeros(20_000), "reward": np.zeros(20_000)})
    pyarrow.parquet.write_table(table, tmp_path / "logs.parquet", store_schema=False)
    before = pa.default_memory_pool().total_bytes_allocated()
    assert len(load(tmp_path / "logs.parquet").categories["obs"]) == 1
    assert pa.default_memory_pool().total_bytes_allocated() - before < 10**7


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_the_limit_follows_a_cap_on_the_process():
    import resource

    pa.allocate_buffer(1)
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**28, hard))
    try:
        assert 2**27 < limits.usable_memory() < 2**28
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))


def test_describe_shows_the_reading(read):
    episodes = read(CLEAN.replace("behavior_prob", "note"))
    assert episodes.describe(short=True).splitlines() == [
        "2 episodes of 2 to 3 steps (median 2.5), 5 steps in all; 1 terminated, 1 truncated",
        "episode: episode; step: step; terminated: terminated; truncated: truncated; reward: reward",
        "observation: obs_0, obs_1; action: action (3 categories, 0 to 2)",
        "ignored: note",
    ]
    lines = [" ".join(line.split()) for line in episodes.describe().splitlines()]
    assert "obs_0 observation[0] numbers: a quantity" in lines
    assert "obs_1 observation[1] text: 3 categories" in lines
    assert "Codes of obs_1: 0 = Bern, 1 = Köln, 2 = Zürich" in lines
    assert episodes.select([1]).episode_name(0) == "episode 1 (line 4)"


def test_only_a_column_of_dicts_stands_for_its_keys():
    rows = [{"context": {"risk": 0.5, "bill": {"net": 2.5}}, "age_group": 1, "action": 0, "reward": 1}]
    for source in (rows, pd.DataFrame(rows), pa.Table.from_pylist(rows)):
        assert sorted(load(source, {"observation": "context"}).observations[0].tolist()) == [0.5, 2.5]
        with pytest.raises(InputError, match="no column 'age'"):
            load(source, {"observation": "age"})


def test_a_header_without_any_known_name_is_found_above_its_rows(read):
    with pytest.raises(InputError, match=r"'observation': \['age'\], 'action': 'item', 'reward': 'click'"):
        read(",age,item,click\n0,61,hat,1\n")
