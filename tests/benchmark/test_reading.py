from qmmr_torch.benchmark.reading import reading_table, write_logs
from qmmr_torch.data.loading import load


def test_the_measured_file_is_ordinary_logs(tmp_path):
    write_logs(tmp_path / "logs.csv", 200)
    logs = load(tmp_path / "logs.csv")
    assert (logs.lengths.tolist(), logs.action_space.choices, logs.reading_warnings) == ([20] * 10, 3, ())


def test_the_table_gives_the_ratios():
    ours, theirs = ({"seconds": size, "cpu_seconds": 2, "peak_bytes": 2**20 / size} for size in (3, 2))
    table = reading_table({"rows": 10, "file_bytes": 2**20, "load": ours, "pandas": theirs})
    assert table.endswith("| ratio | 1.50 | 1.00 | 0.67 |")
