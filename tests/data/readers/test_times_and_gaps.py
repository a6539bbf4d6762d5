import numpy as np
import openpyxl
import pandas as pd
import pytest

from qmmr_torch.data.loading import load
from qmmr_torch.errors import InputError


def by_time(times, role="time", **columns):
    """One episode whose rewards number its rows as written."""
    frame = pd.DataFrame({"episode": 0, "at": times, "obs": 0.5, "action": 0, "reward": range(len(times))} | columns)
    return load(frame, {role: "at"})


@pytest.mark.parametrize(
    "times",
    [
        ["2024-03-01T00:30+02:00", "2024-02-29T23:00Z", "2024-02-29T19:00-05:00"],
        ["2024-10-27 02:30 CEST", "2024-10-27 02:10 CET", "2024-10-27 01:20 UTC"],
        ["02/01/2024", "01/02/2024", "13/02/2024"],
        ["1/2/24", "2/1/24", "2/13/24"],
        ["9.1.2024", "10.1.2024", "11.1.2024"],
        ["Dec 31, 2023 11:59 PM", "January 1st, 2024 12:01 AM", "Mon, 1 Jan 2024 1:00 pm"],
        ["2024-01-01", "2024-01-01 00:00:00.25", "20240101T000001"],
        ["9:05", "10:00", "10:00:01"],
        ["2023-12", "2024-01", "2024-10"],
        [1_700_000_000_000_000_001, 1_700_000_000_000_000_002, 1_700_000_000_000_000_003],
        [-1.5, 9, 10],
        pd.to_timedelta([1, 20, 100], "h").tolist(),
    ],
)
def test_times_put_rows_in_order(times):
    assert by_time([times[1], times[2], times[0]]).rewards.tolist() == [2, 0, 1]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2024", "02/01/2024"], "day or the month first"),
        (["13/02/2024", "02/13/2024"], "row 1.*no date in the order"),
        (["2024-02-30", "2024-03-01"], "row 0.*no date"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "row 1.*time zone"),
        (["2024-01-01", "soon"], "row 1.*'soon' is not a date"),
        (["2024-01-01", None], "row 1.*empty"),
    ],
)
def test_times_that_give_no_order(times, message):
    with pytest.raises(InputError, match=message):
        by_time(times)


def test_ties_dates_as_steps_and_times_against_steps():
    assert by_time([1, 1, 2]).rewards.tolist() == [0, 1, 2]
    with pytest.warns(UserWarning, match="unknown which came first"):
        by_time([2, 1, 1])
    for times in (["2024-01-02", "2024-01-01"], [1_700_000_600, 1_700_000_000]):
        assert by_time(times, role="step").rewards.tolist() == [1, 0]
    with pytest.warns(UserWarning, match="where 'step' counts forward"):
        by_time([2, 1], step=[0, 1])


def test_flags_alone_follow_the_times():
    frame = pd.DataFrame({"at": [4, 3, 2, 1], "done": [1, 0, 1, 0], "obs": 0.5, "action": 0, "reward": [8, 4, 2, 1]})
    assert load(frame, {"time": "at"}).returns().tolist() == [3, 12]


GAPS = "episode,obs_lab,obs_ward,action,reward\n1,,a,0,0\n1,2,,0,0\n1,n/a,b,0,0\n2,NaN,,0,0\n2,5,a,0,0\n2,,b,0,0\n"


def test_empty_cells_are_kept_or_carried_forward_within_an_episode(tmp_path):
    (path := tmp_path / "logs.csv").write_text(GAPS)
    with pytest.raises(InputError, match=r"row 2, column 'obs_lab': the cell is empty.*missing='keep'"):
        load(path)
    kept, carried, nan = load(path, missing="keep"), load(path, missing="previous"), np.nan
    assert kept.categories == {"obs_ward": ["a", "b", ""]}
    np.testing.assert_array_equal(kept.observations.T, [[nan, 2, nan, nan, 5, nan], [0, 2, 1, 2, 0, 1]])
    np.testing.assert_array_equal(carried.observations.T, [[nan, 2, 2, nan, 5, 5], [0, 0, 1, 2, 0, 1]])
    assert kept.reading.has_gaps
    assert "obs_lab, 2 took the episode's last known value and 2 stayed unknown" in carried.describe()
    path.write_text(GAPS.replace("2,5,a,0,0", "2,5,a,0,"))
    with pytest.raises(InputError, match="row 6, column 'reward': the cell is empty"):
        load(path, missing="keep")


def test_gaps_in_arrays():
    states = np.array([[1, 2], [np.nan, 3], [4, np.nan]])
    arrays = {"obs": states, "action": [0, 0, 0], "reward": [0, 0, 0], "done": [0, 0, 1]}
    logs = load(arrays, missing="previous")
    assert (logs.observations.tolist(), logs.reading.has_gaps) == ([[1, 2], [1, 3], [4, 3]], False)
    assert np.isnan(states).sum() == 2
    with pytest.raises(InputError, match=r"obs is NaN at row 1.*missing="):
        load(arrays)


def test_workbooks_with_several_sheets_and_numbers_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on each action and reward"])
    for title in ("March", "April"):
        sheet = book.create_sheet(title)
        for row in (["obs", "action", "reward"], [1.125, 0, len(title)], [], ["2,5", 1, title.count("A")]):
            sheet.append(row)
    book.save(path := tmp_path / "logs.xlsx")
    with pytest.raises(InputError, match="sheet='March'"):
        load(path)
    logs = load(path, sheet="April")
    assert (logs.observations.tolist(), logs.rewards.tolist()) == ([1.125, 2.5], [5, 1])
    assert logs.episode_name(1) == "episode 1 (row 4)"
