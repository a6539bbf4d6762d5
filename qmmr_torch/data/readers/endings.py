"""Where episodes end, and whether they terminated or were cut. A time-out is never taken for an ending in silence."""

import warnings
from collections.abc import Mapping

import numpy as np

from qmmr_torch.data.assembly import in_pieces, lengths_between
from qmmr_torch.data.checks import Place
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.errors import InputError, advice

FLAGS = ("terminated", "truncated", "done")


def lengths_from_flags(flags: Mapping[str, np.ndarray], ends: str | int | None, breaks: np.ndarray) -> np.ndarray:
    """Split rows at `breaks`, at their end flags and, where time-outs are not flagged, at the user's time limit."""
    if ends == "first_terminal":
        if not (resets := [flag for role, flag in flags.items() if role != "terminated"]):
            raise InputError(
                f"{advice(ends='first_terminal')} needs time-outs or episode ids, to tell where episodes start."
            )
        return lengths_between(np.logical_or.reduce([breaks, *resets]))
    lengths = lengths_between(np.logical_or.reduce([breaks, *flags.values()]))
    if set(flags) != {"terminated"}:
        return lengths
    if isinstance(ends, int):
        return in_pieces(lengths, ends)
    if ends is None and lengths.max() > 1:
        warnings.warn(
            "The logs flag terminal steps but no time-outs, so every flag is read as a true ending and no episode as "
            f"cut. If that is so, pass {advice(ends='terminated')}; if there was a time limit, pass it, as in "
            f"{advice(ends=200)}.",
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
                f"are out of order, name their times with {mapping(time=...)}; if those after a terminal step are "
                f"not part of the episode, pass {advice(ends='first_terminal')}."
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
            raise InputError(
                f"The episode that ends at {place(row)} has {lengths.max()} steps, more than {advice(ends=ends)}. To "
                f"cut long runs into windows, pass {advice(window=ends)} instead."
            )
        return undecided & (lengths < ends)
    # Where all have one length, calling them cut changes nothing up to that horizon, and a longer one is refused.
    if ends == "truncated" or not undecided.any() or lengths[~lost].min() == lengths.max():
        return np.zeros(len(lengths), bool)
    raise InputError(
        f"Episodes have from {lengths.min()} to {lengths.max()} steps, and nothing says whether they terminated (no "
        "reward follows) or were cut (the future is unknown). Add a 'terminated' column, or pass "
        f"{advice(ends='terminated')}, {advice(ends='truncated')}, or the time limit, such as "
        f"{advice(ends=int(lengths.max()))}, if only those that reach it were cut."
    )
