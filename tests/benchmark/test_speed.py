"""The speed benchmark's measurements run, at tiny sizes. Their figures are not judged here."""

from functools import partial

import pytest

from qmmr_torch.benchmark import speed
from qmmr_torch.errors import InputError


@pytest.mark.parametrize(
    ("measure", "sizes", "count"),
    [
        (speed.linear, (50, 2, (4,)), 1),
        (speed.scaling, (10, 1), 3),
        (speed.one_step, (100,), 1),
        (speed.large, (40, 2), 1),
    ],
)
def test_each_measurement_gives_its_rows(measure, sizes, count):
    rows = list(measure(*sizes, repeats=1))
    assert len(rows) == count
    assert all(float(seconds) >= 0 and "nan" not in figure for _, seconds, figure in rows)


def test_rows_are_picked_by_name_and_add_up_in_the_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(speed, "linear", partial(speed.linear, 50, 2, (4,)))
    assert "Linear with Exact" in speed.run(tmp_path, rows="linear", repeats=1)
    text = speed.run(tmp_path, rows=["start_up"], repeats=1)
    assert text == (tmp_path / "speed.md").read_text(encoding="utf-8")
    assert [line.split()[1] for line in text.splitlines()[2:4]] == ["Linear", "qmmr-train"]


@pytest.mark.parametrize(("rows", "message"), [("quick", "no row 'quick'"), (["linear", "hopper"], "needs a clone")])
def test_rows_that_cannot_be_measured_are_refused_first(rows, message, tmp_path):
    with pytest.raises(InputError, match=message):
        speed.run(tmp_path, rows=rows)
    assert not list(tmp_path.iterdir())
