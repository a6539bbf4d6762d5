"""A progress bar over the networks' training and the steps, for a person at a terminal."""

import shutil
import sys
from typing import Any

from qmmr_torch.observers import LevelReport, Observer, TrainingReport


class ProgressBar(Observer):
    """One line on standard error, which clears itself. It reads no tensor of a level, so never waits for one."""

    _bar: Any = None

    def start(self, policies: list[str], horizon: int, settings: dict[str, Any]) -> None:
        self._levels, self._done = len(policies) * horizon, 0
        self._phase: object = None
        if sys.stderr is None or not sys.stderr.isatty():
            return
        from tqdm import tqdm

        # Left to itself, tqdm draws nothing on a terminal that reports no size.
        columns, rows = shutil.get_terminal_size()
        layout = "{desc} {bar} {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
        self._bar = tqdm(
            desc="Matching", total=self._levels, leave=False, ncols=min(columns - 1, 100), nrows=rows, bar_format=layout
        )

    def training(self, report: TrainingReport) -> None:
        if self._bar is not None:
            self._enter((report.network, report.policy), report.network.capitalize(), report.updates)
            self._bar.n = report.update
            self._bar.set_postfix_str(f"loss {float(report.loss):.3g}, held out {float(report.held_out_loss):.3g}")

    def level(self, report: LevelReport) -> None:
        self._done += 1
        if self._bar is not None:
            self._enter(None, "Matching", self._levels)
            self._bar.update(self._done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _enter(self, phase: object, name: str, total: int) -> None:
        if phase != self._phase:
            self._phase = phase
            self._bar.set_description_str(name, refresh=False)
            self._bar.set_postfix_str("", refresh=False)
            self._bar.reset(total)
