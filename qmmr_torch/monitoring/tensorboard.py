"""What a run shows in TensorBoard. The cards are the same at any horizon, so that runs overlay."""

import ast
import json
import math
import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.errors import InputError
from qmmr_torch.monitoring.events import EventFile
from qmmr_torch.monitoring.figures import STEP_CURVES
from qmmr_torch.observers import LevelReport, Observer, TrainingReport
from qmmr_torch.results.result import Result

SECONDS_BETWEEN_READS = 5.0
MOST_HISTOGRAMS = 40
MOST_ITERATIONS = 200
CURVES = ("matching_loss", "matching_noise", "second_moment", "effective_sample_size", "running_estimate")
# TensorBoard opens on the first two groups of cards, and capitals come first: so these have the report's titles.
OPENING = {name: STEP_CURVES[name][0] for name in ("matching_loss", "second_moment")}
WEIGHTS_TAG = "weights/by_level"


@dataclass(frozen=True)
class _Level:
    """A level's numbers, still on the device: the parts named in `sizes`, end to end."""

    policy: str
    step: int
    wall_time: float
    sizes: dict[str, int]
    numbers: Tensor


class TensorBoard(Observer):
    """Writes one run to `log_dir`, or in a comparison one run for each policy in a folder below it."""

    def __init__(self, log_dir: str | os.PathLike[str]) -> None:
        if not isinstance(log_dir, str | os.PathLike):
            raise InputError(f"log_dir must be the path of a folder, not {log_dir!r}.")
        self._folder = Path(log_dir).expanduser()
        self._runs: dict[str, EventFile] = {}
        self._waiting: list[_Level] = []

    def start(self, policies: list[str], horizon: int, settings: dict[str, Any]) -> None:
        self._stride = math.ceil(horizon / MOST_HISTOGRAMS)
        self._traced = {horizon - 1: "last", horizon // 2: "mid", 0: "first"}
        self._runs = {name: EventFile(self._folder / folder) for name, folder in _folders(policies).items()}
        for name, run in self._runs.items():
            shown = {"policy_name": name, **settings} if name else settings
            run.hyperparameters({column: _cell(part) for item in shown.items() for column, part in _columns(*item)})
            run.overlay("Matching loss beside sampling noise", ["by_level/matching_loss", "by_level/matching_noise"])
            run.text("text/settings", "\n".join(f"{key}: {_cell(value)}" for key, value in shown.items()))
        self._write()  # a folder that cannot be written stops the run before any work

    def training(self, report: TrainingReport) -> None:
        tag = f"training/{report.network.replace(' ', '_')}"
        losses = {f"{tag}_loss": float(report.loss), f"{tag}_held_out_loss": float(report.held_out_loss)}
        for name, run in self._runs.items():
            if report.policy in (None, name):
                run.scalars(losses, report.update)
        if time.monotonic() >= self._next_read:
            self._write()

    def level(self, report: LevelReport) -> None:
        parts = {name: part for name in CURVES if (part := getattr(report, name)) is not None}
        if report.step in self._traced:
            parts |= {"losses": report.loss_by_iteration, "moments": report.second_moment_by_iteration}
        if report.step % self._stride == 0:
            parts["weights"] = report.weights
        sizes = {name: part.numel() for name, part in parts.items()}
        numbers = torch.cat([part.detach().flatten() for part in parts.values()])
        self._waiting.append(_Level(report.policy, report.step, time.time(), sizes, numbers))
        if time.monotonic() >= self._next_read:
            self._write()

    def finish(self, results: dict[str, Result]) -> None:
        for name, result in results.items():
            run = self._runs[name]
            low, high = result.interval
            answer = {"estimate": result.estimate, "interval_width": high - low, "reliable": result.reliable}
            # The table of runs opens with the five tags that come first: the two opening cards, and these.
            run.scalars({f"answer/{key}": value for key, value in answer.items()})
            run.text("text/summary", str(result))
        self._write()
        for run in self._runs.values():
            run.finish()

    def close(self) -> None:
        # Something is left only after a failure, which a second one from the disk or the device must not hide.
        with suppress(InputError, RuntimeError):
            self._write()

    def _write(self) -> None:
        """Read all waiting levels from the device at once."""
        levels, self._waiting = self._waiting, []
        if levels:
            numbers = torch.cat([level.numbers for level in levels]).cpu().numpy()
            parts = iter(np.split(numbers, np.cumsum([size for level in levels for size in level.sizes.values()])))
            for level in levels:
                self._record(level, {name: next(parts) for name in level.sizes})
        for run in self._runs.values():
            run.flush()
        self._next_read = time.monotonic() + SECONDS_BETWEEN_READS

    def _record(self, level: _Level, parts: dict[str, np.ndarray]) -> None:
        run = self._runs[level.policy]
        tags = {f"by_level/{name}": name for name in CURVES} | {title: name for name, title in OPENING.items()}
        points = {tag: parts[name].item() for tag, name in tags.items() if name in parts}
        run.scalars(points, level.step, level.wall_time)
        if "weights" in parts:
            run.histogram(WEIGHTS_TAG, parts["weights"], level.step)
        for name, part in (("matching_loss", "losses"), ("second_moment", "moments")):
            trace = parts.get(part, ())
            for iteration in np.linspace(0, len(trace) - 1, min(len(trace), MOST_ITERATIONS)).round().astype(int):
                tag = f"iterations/{name}_{self._traced[level.step]}_level"
                run.scalars({tag: float(trace[iteration])}, int(iteration), level.wall_time)


def _folders(policies: list[str]) -> dict[str, str]:
    """A folder's name for each policy: one harmless part of a path, distinct even where letter case is ignored."""
    if policies == [""]:
        return {"": ""}
    folders: dict[str, str] = {}
    for name in policies:
        folder = re.sub(r"[^\w.=+-]+", "_", name)[:50].strip(".") or "_"
        while folder.casefold() in map(str.casefold, folders.values()):
            folder += f"_{len(folders) + 1}"
        folders[name] = folder
    # A run's folder also holds files, such as report.html, whose names a policy must not take.
    return {name: f"policy_{folder}" for name, folder in folders.items()}


def _columns(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Give each argument in "Exact(penalty=0.1)" a column. The table would cut off the part that a sweep varies."""
    try:
        call = ast.parse(value, mode="eval").body if key in ("discriminator", "solver") else None
    except (SyntaxError, ValueError):  # it names a local function
        call = None
    if not isinstance(call, ast.Call):
        yield key, value
        return
    yield key, ast.unparse(call.func)
    for argument in call.keywords:
        given = argument.value
        yield f"{key}.{argument.arg}", given.value if isinstance(given, ast.Constant) else ast.unparse(given)


def _cell(value: Any) -> bool | int | float | str:
    """The table takes only finite numbers, truth values and valid text."""
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    text = value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)
    return text.encode(errors="backslashreplace").decode()
