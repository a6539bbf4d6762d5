"""The speed benchmark's measurements run, at tiny sizes. Their figures are not judged here."""

import pytest

from qmmr_torch.benchmark import speed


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
    rows = list(measure(*sizes))
    assert len(rows) == count
    assert all(float(seconds) >= 0 and "nan" not in figure for _, seconds, figure in rows)
