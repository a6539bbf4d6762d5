"""The checks that logs pass once, at the door. `place` turns a row number into the words that locate it."""

from collections.abc import Callable

import numpy as np

from qmmr_torch.data.arrays import chunks, is_whole
from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError

Place = Callable[[int], str]

MAX_MAGNITUDE = 1e18  # its square still fits in float32
ROUNDING = 1e-4  # how far above 1 a rounded probability may be


def check_finite(array: np.ndarray, name: str, place: Place, gaps: bool = False) -> None:
    """Refuse infinities, values too large to square and, unless there may be `gaps`, NaN."""
    if array.dtype.itemsize < 8 and is_whole(array):
        return
    for first, block in chunks(array):
        if float(block.min()) >= -MAX_MAGNITUDE and float(block.max()) <= MAX_MAGNITUDE:  # false for NaN
            continue
        sizes = np.abs(block.astype(np.float64))
        wrong = sizes > MAX_MAGNITUDE if gaps else ~(sizes <= MAX_MAGNITUDE)
        if not wrong.any():
            continue
        row, entry = np.argwhere(wrong)[0]
        value = float(block[row, entry])
        where = _at(place, first + row, entry, block)
        if np.isfinite(value):
            raise InputError(
                f"{name} is {value:g} at {where}: too large to compute with (the limit is {MAX_MAGNITUDE:g}). "
                "Rescale it, or remove the episode if this stands for a missing value."
            )
        found = "NaN" if np.isnan(value) else f"infinite ({value})"
        raise InputError(f"{name} is {found} at {where}. Every value must be finite: fix it or remove the episode.")


def check_inside(array: np.ndarray, space: Space, name: str, place: Place) -> None:
    """Refuse codes that their category does not have."""
    if not space.counts:
        return
    counts, starts = np.array(space.counts), np.array(space.starts)
    for first, block in chunks(array):
        wrong = (block < starts) | (block >= starts + counts)
        if not is_whole(block):
            wrong |= block != np.floor(block)
        wrong &= counts > 0
        if wrong.any():
            row, entry = np.argwhere(wrong)[0]
            raise InputError(
                f"{name} is {block[row, entry]} at {_at(place, first + row, entry, block)}, outside its space: "
                f"the whole numbers from {starts[entry]} to {starts[entry] + counts[entry] - 1}."
            )


def check_behavior(log_prob: np.ndarray, actions: np.ndarray, space: Space, place: Place) -> None:
    """Name the usual mistakes in the behavior policy's log-probabilities."""
    optional = "The estimator does not need them, so you can also leave them out."
    if np.isneginf(log_prob).any():
        raise InputError(
            f"behavior_log_prob is -inf at {place(int(np.isneginf(log_prob).argmax()))}, "
            f"but an action that was taken cannot have probability 0. {optional}"
        )
    check_finite(log_prob, "behavior_log_prob", place)
    lowest, highest = float(log_prob.min()), float(log_prob.max())
    if lowest == highest and highest in (0, 1):
        spans = np.atleast_1d(actions.max(0).astype(np.float64) - actions.min(0))
        # A uniform density on a region of volume 1 really is 1 everywhere.
        if spans.any() and (space.choices is not None or spans.prod() > 1):
            raise InputError(
                f"The behavior probabilities are all 1 (every behavior_log_prob is {highest:g}) although the actions "
                f"vary: they look like placeholders. {optional}"
            )
    if space.choices is not None and highest > ROUNDING:
        cause = "probabilities: pass their logarithms" if lowest >= 0 and highest <= 1 else "logits or Q-values"
        raise InputError(
            f"behavior_log_prob is {highest:g} at {place(int(log_prob.argmax()))}, but the log-probability of a "
            f"discrete action is at most 0. These look like {cause}. {optional}"
        )


def log_of_probabilities(probabilities: np.ndarray, discrete: bool, name: str, place: Place) -> np.ndarray:
    """Take the logarithm of the behavior's probabilities, or of its densities, which may exceed 1."""
    check_finite(probabilities, name, place)
    wrong = (probabilities <= 0) | (discrete & (probabilities > 1 + ROUNDING))
    if not wrong.any():
        return np.log(probabilities, dtype=np.float64)
    if probabilities.min() < 0 and (probabilities.max() <= 0 or not discrete):
        advice = "These look like log-probabilities: give them as behavior_log_prob"
    elif probabilities.min() < 0 or (discrete and probabilities.max() > 1):
        advice = "These look like percentages, logits or Q-values: give probabilities"
    else:
        advice = "An action that was taken cannot have probability 0: fix it"
    row = int(wrong.argmax())
    raise InputError(
        f"{name} is {probabilities[row]:g} at {place(row)}, which is no probability of a logged action. {advice}, "
        "or leave them out, as the estimator does not need them."
    )


def _at(place: Place, row: int, entry: int, block: np.ndarray) -> str:
    return place(int(row)) + (f", entry {entry}" if block.shape[1] > 1 else "")
