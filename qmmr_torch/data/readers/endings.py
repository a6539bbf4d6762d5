"""Where episodes end, and whether they terminated or were cut. A time-out is never taken for an ending in silence."""

import warnings
from collections.abc import Mapping

import numpy as np

from qmmr_torch.data.assembly import lengths_between
from qmmr_torch.data.checks import Place
from qmmr_torch.errors import InputError

FLAGS = ("terminated", "truncated", "done")


def lengths_from_flags(flags: Mapping[str, np.ndarray], ends: str | int | None) -> np.ndarray:
    """Split rows at their end flags and, where time-outs are not flagged, at the time limit that the user gave."""
    if ends == "first_terminal":
        if not (resets := [flag for role, flag in flags.items() if role != "terminated"]):
            raise InputError("ends='first_terminal' needs time-outs or episode ids, to tell where episodes start.")
        return lengths_between(np.logical_or.reduce(resets))
    lengths = lengths_between(np.logical_or.reduce(list(flags.values())))
    if set(flags) != {"terminated"}:
        return lengths
    if isinstance(ends, int):
        pieces = -(-lengths // ends)
        split = np.full(pieces.sum(), ends)
        split[pieces.cumsum() - 1] = lengths - (pieces - 1) * ends
        return split
    if ends is None and lengths.max() > 1:
        warnings.warn(
            "The logs flag terminal steps but no time-outs, so every flag is read as a true ending and no episode as "
            "cut. If that is so, pass ends='terminated'; if there was a time limit, pass it, as in ends=200.",
            stacklevel=2,
        )
    return lengths


def which_terminated(
    lengths: np.ndarray, flags: Mapping[str, np.ndarray], ends: str | int | None, place: Place, lost: np.ndarray
) -> np.ndarray:
    """Tell, from each row's flags and the user's `ends`, the episodes that terminated from those that were cut.

    What this says of the `lost` ones does not count.
    """
    lasts = lengths.cumsum() - 1
    for role, flag in flags.items():
        if flag.sum() != flag[lasts].sum():
            row = int(np.setdiff1d(np.flatnonzero(flag), lasts)[0])
            raise InputError(
                f"{role} is set at {place(row)}, but its episode goes on. Give each episode its own id. If the rows "
                "are out of order, name their times with columns={'time': ...}; if those after a terminal step are "
                "not part of the episode, pass ends='first_terminal'."
            )
    if "terminated" in flags:
        return flags["terminated"][lasts]
    undecided = flags["done"][lasts] & ~lost if "done" in flags else ~lost
    if "truncated" in flags:
        undecided = undecided & ~flags["truncated"][lasts]
    if ends == "terminated" or {"done", "truncated"} <= set(flags):
        return undecided
    if isinstance(ends, int):
        if lengths.max() > ends:
            row = int(lasts[lengths.argmax()])
            raise InputError(f"The episode that ends at {place(row)} has {lengths.max()} steps, more than ends={ends}.")
        return undecided & (lengths < ends)
    # Where all have one length, calling them cut changes nothing up to that horizon, and a longer one is refused.
    if ends == "truncated" or not undecided.any() or lengths[~lost].min() == lengths.max():
        return np.zeros(len(lengths), bool)
    raise InputError(
        f"Episodes have from {lengths.min()} to {lengths.max()} steps, and nothing says whether they terminated (no "
        "reward follows) or were cut (the future is unknown). Add a 'terminated' column, or pass ends='terminated', "
        f"ends='truncated', or the time limit, such as ends={lengths.max()}, if only those that reach it were cut."
    )
