"""Observers of a run, and what shows its result: TensorBoard, progress, figures and the report."""

import os

from qmmr_torch.monitoring.progress import ProgressBar
from qmmr_torch.observers import Observer


def default_observers(log_dir: str | os.PathLike[str] | None) -> list[Observer]:
    """A progress bar that shows only on a terminal, and TensorBoard events if there is a folder for them."""
    if log_dir is None:
        return [ProgressBar()]
    from qmmr_torch.monitoring.tensorboard import TensorBoard  # slow to import

    return [TensorBoard(log_dir), ProgressBar()]
