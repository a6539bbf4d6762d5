"""A benchmark's folder: one small file a run, so that any number of processes can fill it and none starts over."""

import hashlib
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Protocol

from qmmr_torch.errors import InputError
from qmmr_torch.files import write_text

VERSION = 2  # 1 lacks an outcome's standard error and settings


@dataclass(frozen=True)
class Outcome:
    """An estimator's answer for one policy. `reliable` is None if it gives no verdict.

    `settings` are the result's own, with what it chose from the data.
    """

    estimate: float
    interval: tuple[float, float] | None = None
    bound: float | None = None
    reliable: bool | None = None
    warnings: list[str] = field(default_factory=list)
    standard_error: float | None = None
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Record:
    """One estimator on one dataset: an outcome for each policy by name, or none and the reason for its refusal."""

    task: str
    episodes: int
    estimator: str
    seed: int
    outcomes: dict[str, Outcome]
    refusal: str | None
    seconds: float
    cpu_seconds: float
    machine: str


class Measurable(Protocol):
    def true_value(self, policy: Any, rollouts: int) -> tuple[float, float]:
        """A policy's value and its standard error."""


class Folder:
    """records/<estimator>/<digest of its settings>/<task>-n<episodes>-seed<seed>.json, and truth/<task>-<policy>.json.

    Only the settings that an estimator last ran with count. Records made with others stay, and count again if those
    settings return.
    """

    def __init__(self, path: Path) -> None:
        self.path = path

    def adopt(self, estimator: str, settings: dict[str, Any]) -> Path:
        """Make `settings` the estimator's current ones, and return the folder of their records."""
        digest = hashlib.blake2s(json.dumps(settings, sort_keys=True).encode(), digest_size=6).hexdigest()
        home = self.path / "records" / estimator
        _write(home / "current.json", {"digest": digest, "settings": settings})
        return home / digest

    @staticmethod
    def place(home: Path, task: str, episodes: int, seed: int) -> Path:
        return home / f"{task}-n{episodes}-seed{seed}.json"

    @staticmethod
    def save(path: Path, record: Record, settings: dict[str, Any]) -> None:
        _write(path, {**asdict(record), "settings": settings})

    def current(self) -> list[Path]:
        """The files of all records made with their estimator's current settings."""
        pointers = sorted(self.path.glob("records/*/current.json"))
        return [path for each in pointers for path in sorted(each.parent.glob(f"{_read(each).get('digest')}/*.json"))]

    def superseded(self) -> int:
        """How many records were made with other settings."""
        everything = set(self.path.glob("records/*/*/*.json"))
        return len(everything.difference(self.current()))

    def records(self) -> Iterator[Record]:
        for path in self.current():
            stored = _read(path)
            try:
                del stored["settings"]
                outcomes = {name: Outcome(**outcome) for name, outcome in stored.pop("outcomes").items()}
                yield Record(outcomes=outcomes, **stored)
            except (KeyError, TypeError, AttributeError) as error:
                raise InputError(f"{path} is not a whole record ({error}). Delete it, and it is made again.") from error

    def measure_truth(self, task_name: str, task: Measurable, policies: Mapping[str, object], rollouts: int) -> None:
        """Store each policy's value, unless it is stored already, exactly or from as many rollouts."""
        for name, policy in policies.items():
            path = self._truth_path(task_name, name)
            stored = _read(path) if path.exists() else {}
            if stored.get("error") != 0 and stored.get("rollouts", 0) < rollouts:
                value, error = task.true_value(policy, rollouts)
                _write(path, {"value": value, "error": error, "rollouts": rollouts})

    def truth(self, task: str, policy: str) -> tuple[float, float]:
        """A stored value and its standard error."""
        stored = _read(self._truth_path(task, policy))
        return stored["value"], stored["error"]

    def save_facts(self, family: str, seed: int, facts: dict[str, Any]) -> None:
        """Store a generated problem's true value, and what else the tables need to know of it."""
        _write(self._truth_path(family, f"seed{seed}"), facts)

    def has_facts(self, family: str, seed: int) -> bool:
        return self._truth_path(family, f"seed{seed}").exists()

    def facts(self, family: str, seed: int) -> dict[str, Any]:
        return _read(self._truth_path(family, f"seed{seed}"))

    def _truth_path(self, task: str, policy: str) -> Path:
        return self.path / "truth" / f"{task}-{policy}.json"


@contextmanager
def claim(path: Path) -> Iterator[bool]:
    """Whether no other process is making this file. The claim ends with the process, however that ends."""
    if sys.platform == "win32":  # there two processes may both make it, which only costs time
        yield True
        return
    import fcntl

    marker = path.with_name(f".{path.name}.claim")
    marker.parent.mkdir(parents=True, exist_ok=True)
    with marker.open("w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            yield not isinstance(error, BlockingIOError)  # some network file systems have no locks
            return
        try:
            yield True
        finally:
            marker.unlink(missing_ok=True)


def _write(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({"version": VERSION, **content}, indent=1) + "\n")


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} ({error}). Delete it, and run the benchmark again.") from error
    version = content.pop("version", None) if isinstance(content, dict) else None
    if version not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. Use another folder."
        )
    return content
