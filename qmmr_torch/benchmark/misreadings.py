"""How often reading warns about the benchmark's clean logs, and about the same logs with their rows out of step."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qmmr_torch.benchmark.families import FAMILIES, draw
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.reading import ReadingWarning
from qmmr_torch.data.spaces import map_leaves


class Alarms(NamedTuple):
    """Counts of logs. Only those with several steps can be shifted."""

    clean: int
    false: int
    shifted: int
    found: int


def count_alarms(names: Iterable[str], seeds: Iterable[int]) -> dict[str, Alarms]:
    """For each task or family, the warnings about its logs as they are, and with each observation one row early."""
    counts, seeds = {}, list(seeds)
    with warnings.catch_warnings(action="ignore", category=ReadingWarning):
        for name in names:
            each = (draw(name, seed).logs if name in FAMILIES else make_task(name).logs(seed) for seed in seeds)
            counts[name] = Alarms(*np.sum([_alarms(logs) for logs in each], 0).tolist())
    return counts


def _alarms(logs: Episodes) -> Alarms:
    lasts = (logs.offsets + logs.lengths - 1).numpy()
    rows = np.delete(np.arange(logs.steps), lasts)
    if not len(rows):
        return Alarms(1, bool(logs.reading_warnings), 0, 0)
    shifted = Episodes.from_transitions(
        map_leaves(lambda leaf: leaf[rows + 1], logs.observations),
        logs.actions[rows],
        logs.rewards[rows],
        terminated=np.zeros(len(rows), bool),
        truncated=np.isin(rows + 1, lasts),
        observation_space=logs.observation_space,
        action_space=logs.action_space,
    )
    return Alarms(1, bool(logs.reading_warnings), 1, bool(shifted.reading_warnings))
