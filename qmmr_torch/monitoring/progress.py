"""A progress bar over the levels, for a person at a terminal."""

import shutil
import sys
from typing import Any

from qmmr_torch.observers import LevelReport, Observer


class ProgressBar(Observer):
    """Counts levels on standard error, and clears itself. It reads no tensor, so it never waits for the device."""

    _bar: Any = None

    def start(self, policies: list[str], horizon: int, settings: dict[str, Any]) -> None:
        if sys.stderr is None or not sys.stderr.isatty():
            return
        from tqdm import tqdm

        # Left to itself, tqdm draws nothing on a terminal that reports no size.
        columns, rows = shutil.get_terminal_size()
        self._bar = tqdm(
            desc="Matching",
            total=len(policies) * horizon,
            unit="level",
            leave=False,
            ncols=min(columns - 1, 100),
            nrows=rows,
        )

    def level(self, report: LevelReport) -> None:
        if self._bar is not None:
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
