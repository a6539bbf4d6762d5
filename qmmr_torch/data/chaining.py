"""Within an episode, each row's next observation is the observation of the row after it."""

from typing import Any

import numpy as np

from qmmr_torch.data.arrays import chunks
from qmmr_torch.data.checks import Place
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import advice


def follows_on(observations: Any, next_observations: Any) -> np.ndarray:
    """[rows - 1] bool: whether the row after each row starts where that one ended, up to rounding and gaps."""
    pairs = list(zip(leaves(observations), leaves(next_observations), strict=True))
    chained = np.ones(len(pairs[0][0]) - 1, bool)
    for now, following in pairs:
        for (first, after), (_, expected) in zip(chunks(now[1:]), chunks(following[:-1]), strict=True):
            rows = np.flatnonzero((after != expected).any(1))
            after, expected = after[rows].astype(np.float64), expected[rows].astype(np.float64)
            with np.errstate(invalid="ignore"):
                chained[first + rows] &= ~(np.abs(after - expected) > 1e-6 + 1e-3 * np.abs(expected)).any(1)
    return chained


def chain_warnings(chained: np.ndarray, lengths: np.ndarray, place: Place) -> list[str]:
    """The sign of shuffled rows, of interleaved environments, or of ends that are not flagged."""
    broken = ~chained
    broken[lengths.cumsum()[:-1] - 1] = False
    if not broken.any():
        return []
    return [
        f"next_observations at {place(int(broken.argmax()))} is not the observation of the next row, though no episode "
        f"ends there ({broken.sum():,} of {len(broken) + 1:,} rows). Rows must be in order, episode after episode, "
        "with every end flagged: mark a time-out as truncated. If they are, leave the next observations out, in a "
        f"file with {advice(columns={'next_observation': None})}."
    ]
