"""How long a large CSV takes to load, and how much memory, beside pandas.read_csv."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from qmmr_torch.errors import import_extra

EPISODE_STEPS = 20
READERS = {"load": "qmmr_torch.load", "pandas": "pandas.read_csv"}
# Both readers start with the same libraries loaded, and each has read a few rows, so that neither pays for imports.
# The peak is Linux's VmHWM, because ru_maxrss starts at the parent's.
_PROGRAM = """
import json, re, sys, time
import pandas, qmmr_torch
def kilobytes(key):
    return int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) if sys.platform == "linux" else 0
qmmr_torch.load(sys.argv[2]), pandas.read_csv(sys.argv[2])
before, started, spent = kilobytes("VmRSS"), time.perf_counter(), time.process_time()
{reader}(sys.argv[1])
measured = dict(seconds=time.perf_counter() - started, cpu_seconds=time.process_time() - spent)
print(json.dumps(measured | dict(peak_bytes=1024 * (kilobytes("VmHWM") - before))))
"""


def write_logs(path: Path, rows: int, seed: int = 0) -> None:
    """Episodes of 20 steps with four real features, a text action, a reward and an end flag."""
    random, steps = np.random.default_rng(seed), np.arange(rows) % EPISODE_STEPS
    columns = {
        "episode": np.arange(rows) // EPISODE_STEPS,
        "step": steps,
        **{f"obs_{index}": random.normal(size=rows).round(6) for index in range(4)},
        "action": pa.array(["call", "email", "wait"]).take(random.integers(3, size=rows)),
        "reward": random.normal(size=rows).round(6),
        "terminated": steps == EPISODE_STEPS - 1,
    }
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def measure_reading(rows: int = 1_000_000) -> dict[str, Any]:
    """Each reader's `seconds`, `cpu_seconds` and `peak_bytes` above what it started with, in a process of its own."""
    import_extra("pandas", "tables", "Comparing with pandas")
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder) / "large.csv", Path(folder) / "small.csv"
        write_logs(large, rows)
        write_logs(small, 2 * EPISODE_STEPS)
        measured: dict[str, Any] = {"rows": rows, "file_bytes": large.stat().st_size}
        for key, reader in READERS.items():
            command = [sys.executable, "-c", _PROGRAM.format(reader=reader), str(large), str(small)]
            measured[key] = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return measured


def reading_table(measured: dict[str, Any]) -> str:
    """The measurement as Markdown. The target is a ratio of at most 2 in time and in memory."""
    scales = {"seconds": 1, "cpu_seconds": 1, "peak_bytes": 2**20}
    lines = [
        f"| a CSV of {measured['rows']:,} rows, {measured['file_bytes'] / 2**20:.0f} MiB | s | CPU s | peak MiB |",
        "|---|--:|--:|--:|",
    ]
    for key, reader in READERS.items():
        lines.append(f"| `{reader}` | {' | '.join(f'{measured[key][name] / scales[name]:.3g}' for name in scales)} |")
    ratios = (measured["load"][name] / (measured["pandas"][name] or float("nan")) for name in scales)
    return "\n".join([*lines, f"| ratio | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |"])
