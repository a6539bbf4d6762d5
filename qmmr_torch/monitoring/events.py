"""One TensorBoard run: a folder with a file of events."""

import errno
import os
import textwrap
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar import metadata as custom_scalar
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

from qmmr_torch.errors import InputError

BINS = 30
UNFINISHED = "unfinished"
_FILES = "events.out.tfevents.*"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class EventFile:
    """Keeps events until `flush` appends them.

    torch's SummaryWriter would do this on a thread for each run, which competes with the solver for the interpreter,
    reopens the file for every number, and reports a full disk with a traceback.

    A run in a folder that already has curves shows as the run `unfinished` below it, until `finish` replaces them.
    """

    def __init__(self, folder: Path) -> None:
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)  # TensorBoard reads a run's files in the order of names
        self._path = self._finished = folder / _FILES.replace("*", f"{seconds}.{nanoseconds:09d}.{os.getpid()}")
        with suppress(OSError, ValueError):  # `flush` says what is wrong with the folder
            if any(folder.glob(_FILES)):
                self._path = folder / UNFINISHED / self._path.name
        self._began = self._lost = False
        self._events = [
            Event(wall_time=time.time(), file_version="brain.Event:2"),
            # A run that is repeated or resumed in this folder then replaces the earlier curves.
            Event(wall_time=time.time(), step=0, session_log=SessionLog(status=SessionLog.START)),
        ]

    def scalars(self, values: Mapping[str, float], step: int = 0, wall_time: float | None = None) -> None:
        """One point on each of several cards."""
        points = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self._add(Summary(value=points), step, wall_time)

    def histogram(self, tag: str, values: np.ndarray, step: int) -> None:
        """The distribution of the finite values, if there are any."""
        values = values[np.isfinite(values)].astype(np.float64)
        if not len(values):
            return
        low, high = values.min(), values.max()
        if high - low <= 1e-6 * max(-low, high):  # equal up to rounding, as on-policy weights are
            low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
        counts, edges = np.histogram(values, BINS, (low, high))
        histogram = HistogramProto(
            min=low,
            max=high,
            num=len(values),
            sum=values.sum(),
            sum_squares=np.square(values).sum(),
            bucket_limit=edges[1:].tolist(),
            bucket=counts.tolist(),
        )
        self._add(Summary(value=[Summary.Value(tag=tag, histo=histogram)]), step)

    def text(self, tag: str, text: str) -> None:
        """Text as it is: indented, because TensorBoard would otherwise read it as Markdown."""
        self._add(text_pb(tag, textwrap.indent(text, "    ")))

    def overlay(self, title: str, tags: list[str]) -> None:
        """A chart of several cards' curves, in the tab Custom Scalars."""
        chart = layout_pb2.Chart(title=title, multiline=layout_pb2.MultilineChartContent(tag=tags))
        layout = layout_pb2.Layout(category=[layout_pb2.Category(title=title, chart=[chart])])
        metadata = custom_scalar.create_summary_metadata()
        tensor = make_tensor_proto(layout.SerializeToString())
        self._add(
            Summary(value=[Summary.Value(tag=custom_scalar.CONFIG_SUMMARY_TAG, metadata=metadata, tensor=tensor)])
        )

    def hyperparameters(self, values: Mapping[str, bool | int | float | str]) -> None:
        """This run's row of the table. Without an empty id, runs on different logs with equal settings would merge."""
        self._add(hparams_pb(dict(values), trial_id=""))

    def flush(self) -> None:
        """Append the waiting events. Only a folder that cannot be used at all stops a run; a full disk does not."""
        events, self._events = self._events, []
        if not events or self._lost:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                records = RecordWriter(file)
                for event in events:
                    records.write(event.SerializeToString())
        except (OSError, ValueError) as error:
            reason = f"Cannot write to log_dir {self._path.parent}: {getattr(error, 'strerror', None) or error}."
            if not self._began and getattr(error, "errno", None) not in _NO_ROOM:
                raise InputError(reason) from error
            self._lost = True
            warnings.warn(f"{reason} The run goes on without its curves.", stacklevel=1)
        self._began = True

    def finish(self) -> None:
        """Write what is left, and take the place of an earlier run's curves."""
        self.flush()
        if self._path == self._finished or self._lost:
            return
        with suppress(OSError):  # the curves then stay where they are
            waiting = self._path.parent
            self._path = self._path.replace(self._finished)
            for interrupted in waiting.glob(_FILES):
                interrupted.unlink()
            waiting.rmdir()

    def _add(self, summary: Summary, step: int = 0, wall_time: float | None = None) -> None:
        self._events.append(Event(wall_time=wall_time or time.time(), step=step, summary=summary))
