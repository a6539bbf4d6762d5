"""The table that ends a sweep. A job may run on another machine, so it leaves its rows in the sweep's folder."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from qmmr_torch.errors import InputError
from qmmr_torch.files import write_text
from qmmr_torch.results.typesetting import Table

Rows = list[dict[str, str]]  # each from a column's heading to its text

_LEFT = ".job-*.json"


class Sweep(Callback):
    """Hydra tells only a callback where a sweep's folder is. conf/common.yaml names this one."""

    folders: ClassVar[list[Path]] = []

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.folders.append(Path(config.hydra.sweep.dir).absolute())
        _take(self.folders[-1])  # whatever a killed sweep left


def leave(rows: Rows | None) -> None:
    """Keep the running job's rows for the table. None stands for a job that failed."""
    hydra = HydraConfig.get()
    job = {"number": int(hydra.job.num), "overrides": list(hydra.overrides.task), "rows": rows}
    with suppress(InputError):  # the job has printed its answer, or has its own error to report
        write_text(Path(hydra.runtime.cwd, hydra.sweep.dir, _LEFT.replace("*", str(hydra.job.num))), json.dumps(job))


def print_table() -> None:
    """One line for each answer of the sweep that has just ended, if there was one."""
    jobs = _take(Sweep.folders.pop()) if Sweep.folders else []
    header = list(dict.fromkeys(heading for job in jobs for row in job["rows"] or [] for heading in row))
    if not header:
        return
    lines = []
    for job in jobs:
        varied = " ".join(word for word in job["overrides"] if not all(word in each["overrides"] for each in jobs))
        for row in job["rows"] or [{header[0]: "failed"}]:
            lines.append([str(job["number"]), varied, *(row.get(heading, "") for heading in header)])
    print(f"\n{Table('All jobs of the sweep', ['job', 'settings', *header], lines).text()}", flush=True)


def _take(folder: Path) -> list[dict[str, Any]]:
    jobs = []
    for path in folder.glob(_LEFT):
        with suppress(OSError, ValueError):
            jobs.append(json.loads(path.read_bytes()))
            path.unlink()
    return sorted(jobs, key=lambda job: job["number"])
