"""A run's folder. One run at a time writes there, and no result is replaced unasked."""

import filecmp
import itertools
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import yaml
from filelock import FileLock, Timeout
from omegaconf import OmegaConf

from qmmr_torch.cli.catalog import Settings
from qmmr_torch.errors import InputError
from qmmr_torch.files import write_text
from qmmr_torch.results.result import Comparison, Result
from qmmr_torch.results.storage import COMPARISON, RESULT

CONFIG, REPORT = "config.yaml", "report.html"
_PAIRS = {"train": RESULT, "compare": COMPARISON}
# These do not say what is estimated.
_INCIDENTAL = (
    "overwrite", "checkpoint", "fitted", "device", "distributed_timeout", "rollouts", "baselines", "sensitivity",
    "episodes_for", "minus",
)  # fmt: skip
_SHOWN_KEYS = 4


@contextmanager
def locked(folder: Path, busy: Callable[[], None]) -> Iterator[None]:
    """Hold `folder` against other processes. If one has it, call `busy`, and then wait. A killed one lets go."""
    lock = FileLock(folder / ".lock")
    with ExitStack() as stack:
        # Where no lock can be made, the first file that is written says what is wrong with the folder, if anything.
        with suppress(OSError, NotImplementedError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(lock.acquire(blocking=False))
            except Timeout:
                busy()
                stack.enter_context(lock.acquire())
        yield


@dataclass(frozen=True)
class RunFolder:
    """Of one run of the `program` train or compare."""

    path: Path
    program: str
    settings: Settings

    def __str__(self) -> str:
        return str(self.path.relative_to(Path.cwd()) if self.path.is_relative_to(Path.cwd()) else self.path)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Stop before any work if another run is writing here, or has left its answer to another question."""

        def busy() -> None:
            raise InputError(f"Another run is writing to {self}. Wait for it, or give this one another hydra.run.dir.")

        with locked(self.path, busy):
            try:
                self._check_earlier()
                yield
            finally:
                with suppress(OSError):
                    (self.path / ".lock").unlink()

    def save(self, outcome: Result | Comparison) -> None:
        """A repeated run can give another answer, if the logs or the code have changed. The earlier one then stays."""
        pair, kept = _PAIRS[self.program], None
        if not self.settings["overwrite"] and any((self.path / each.document).exists() for each in _PAIRS.values()):
            kept = self._copy_earlier()
        outcome.save(self.path)
        write_text(self.path / CONFIG, OmegaConf.to_yaml(self.settings | {"overwrite": False}))
        if kept is None:
            return
        if (kept / pair.document).exists() and filecmp.cmp(kept / pair.document, self.path / pair.document, False):
            shutil.rmtree(kept, ignore_errors=True)
        else:
            warnings.warn(f"{self} held another result, which is kept in {Path(str(self), kept.name)}.", stacklevel=1)

    def _check_earlier(self) -> None:
        if not isinstance(self.settings["overwrite"], bool):
            raise InputError(f"overwrite must be true or false, not {self.settings['overwrite']}.")
        if self.settings["overwrite"] or not (self.path / _PAIRS[self.program].document).exists():
            return
        if changed := self._changed():
            more = " and more" * (len(changed) > _SHOWN_KEYS)
            raise InputError(
                f"{self} already holds the result of a run with other settings ({', '.join(changed[:_SHOWN_KEYS])}"
                f"{more}). Give this run another hydra.run.dir, or add overwrite=true to replace that result."
            )

    def _changed(self) -> list[str]:
        """The settings that differ from the earlier run's, as far as its configuration tells."""
        try:
            earlier = yaml.safe_load((self.path / CONFIG).read_text(encoding="utf-8"))
        except (OSError, ValueError, yaml.YAMLError):
            return []
        if not isinstance(earlier, dict) or ("policies" in earlier) != ("policies" in self.settings):
            return []
        # A checkpoint itself refuses a run that is not its own.
        if self.settings["checkpoint"] is not None and earlier.get("checkpoint") == self.settings["checkpoint"]:
            return []
        now = yaml.safe_load(OmegaConf.to_yaml(self.settings))
        return list(_differing(earlier, {key: now[key] for key in now if key not in _INCIDENTAL}))

    def _copy_earlier(self) -> Path:
        names = (self.path / f"earlier-{number}" for number in itertools.count(1))
        kept = next(each for each in names if not each.exists())
        files = [CONFIG, REPORT, *(name for each in _PAIRS.values() for name in (each.document, each.archive))]
        try:
            kept.mkdir()
            for path in [self.path / name for name in files if (self.path / name).exists()]:
                shutil.copy2(path, kept)
        except OSError as error:
            shutil.rmtree(kept, ignore_errors=True)
            raise InputError(f"Cannot keep the earlier result in {kept}: {error.strerror or error}.") from error
        return kept


def _differing(earlier: Settings, now: Settings, prefix: str = "") -> Iterator[str]:
    """Dotted keys. A setting that only one of them has, as one that a release added, is passed over."""
    for key, value in now.items():
        before = earlier.get(key, value)
        if isinstance(value, dict) and isinstance(before, dict) and _kind(key, before) == _kind(key, value):
            yield from _differing(before, value, f"{prefix}{key}.")
        elif before != value:
            yield f"{prefix}{key}"


def _kind(key: str, node: Settings) -> object:
    """What a node's other keys belong to: its class or import path, or in a comparison the policies' names."""
    return set(node) if key == "policies" else (node.get("_target_"), "object" in node)
