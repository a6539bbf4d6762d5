"""The speed benchmark's measurements run, at tiny sizes. Their figures are not judged here."""

from functools import partial

import numpy as np
import pytest

from qmmr_torch import InputError, load
from qmmr_torch.benchmark import speed
from qmmr_torch.benchmark.reading import reading_table, write_logs
from qmmr_torch.benchmark.speed import growth, parts, timing


def test_rows_are_picked_by_name_and_add_up_in_the_folder(tmp_path, monkeypatch):
    for module in (growth, parts):
        monkeypatch.setattr(module, "alone", timing.measure)  # each new process would import torch again
    sizes = {"linear": (50, 2, (4,)), "episodes": (10, 1), "horizon": (3, 1), "table": (100, 4), "large": (20, 1)}
    for name, own in (sizes | {"further": (10, 1)}).items():
        monkeypatch.setitem(speed._ROWS, name, partial(speed._ROWS[name], *own))
    assert "Linear with Exact" in speed.run(tmp_path, rows="linear", repeats=1)
    text = speed.run(tmp_path, rows=["scaling", "table", "large", "further"], repeats=1)
    assert text == (tmp_path / "speed.md").read_text(encoding="utf-8") and "nan" not in text
    for words in (
        "Linear with",
        "10 × the episodes",
        "10 × the horizon",
        "× the time of DoubleML",
        "inventory",
        "Fitted",
    ):
        assert text.count(words) == 1


def test_a_process_of_its_own_measures_what_the_work_adds():
    found = timing.alone(partial(partial, np.median, range(2**21 + 1)))  # a list of 2 million numbers, and its array
    assert found.value == 2**20 and 2**24 < found.added_bytes < found.peak_bytes - 2**26


@pytest.mark.parametrize(("rows", "message"), [("quick", "no row 'quick'"), (["linear", "hopper"], "needs a clone")])
def test_rows_that_cannot_be_measured_are_refused_first(rows, message, tmp_path):
    with pytest.raises(InputError, match=message):
        speed.run(tmp_path, rows=rows)
    assert not list(tmp_path.iterdir())


def test_reading_is_measured_on_ordinary_logs_and_given_as_ratios(tmp_path):
    write_logs(tmp_path / "logs.csv", 200)
    logs = load(tmp_path / "logs.csv")
    assert (logs.lengths.tolist(), logs.action_space.choices, logs.reading_warnings) == ([20] * 10, 3, ())
    ours, theirs = ({"seconds": size, "cpu_seconds": 2, "peak_bytes": 2**20 / size} for size in (3, 2))
    table = reading_table({"rows": 10, "file_bytes": 2**20, "load": ours, "pandas": theirs})
    assert table.endswith("| ratio | 1.50 | 1.00 | 0.67 |")
