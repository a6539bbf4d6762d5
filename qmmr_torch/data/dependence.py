"""Quick tests of what depends on what in logs, on a sample of their rows. The checks of a reading rest on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qmmr_torch.data.arrays import from_tensor
from qmmr_torch.data.spaces import Layout, Space, leaves

MOST_ROWS = 10_000
MOST_ENTRIES = 48  # of an observation, and of the indicators for its categories
FEW_ROWS = 30
CLEAR = 5.0  # standard errors. Chance reaches this less than once in 1,000 times among 1,000 pairs of columns
DOMINANT = 2.5  # one direction in time counts only with this many times the evidence of the other


class Lean(NamedTuple):
    """How clearly an action tells of the next row's observation, and of the previous row's, given its own."""

    forward: float
    backward: float


@dataclass(frozen=True)
class Values:
    """The arrays of some logs, one row a step."""

    observations: Any
    layout: Layout
    actions: np.ndarray
    action_space: Space
    rewards: np.ndarray
    lengths: np.ndarray

    @staticmethod
    def of(fields: Mapping[str, Any]) -> "Values":
        """From the fields of `Episodes`. Nothing is copied."""
        names = ("observations", "observation_space", "actions", "action_space", "rewards", "lengths")
        return Values(*(from_tensor(fields[name]) for name in names))

    @property
    def firsts(self) -> np.ndarray:
        """Each episode's first row."""
        return self.lengths.cumsum() - self.lengths

    def inner_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """A sample of the rows that are not their episode's last, and their steps."""
        rows, firsts = sample(len(self.rewards)), self.firsts
        episodes = np.searchsorted(firsts, rows, side="right") - 1
        steps = rows - firsts[episodes]
        inner = steps + 1 < self.lengths[episodes]
        return rows[inner], steps[inner]

    def entries(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some entries of the observation in `rows`, and each one's number of categories, 0 for a quantity."""
        parts, counts = [], []
        spaces = leaves(self.layout)
        for leaf, space in zip(leaves(self.observations), spaces, strict=True):
            kept = np.unique(np.linspace(0, space.size - 1, max(1, MOST_ENTRIES // len(spaces))).astype(np.int64))
            places = np.unravel_index(kept, leaf.shape[1:] or (1,))
            array = from_tensor(leaf)
            parts.append(array[rows, None] if array.ndim == 1 else array[(rows[:, None], *places)])
            counts += [space.counts[entry] if space.counts else 0 for entry in kept]
        return np.column_stack(parts).astype(np.float64), np.array(counts)

    def states(self, rows: np.ndarray) -> np.ndarray:
        """The observation in `rows`, as columns for a regression."""
        return encoded(*self.entries(rows))

    def choices(self, rows: np.ndarray) -> np.ndarray:
        """Likewise, the action."""
        return encoded(self.actions[rows], self.action_space.counts)

    def carry_over(self, before: np.ndarray, after: np.ndarray) -> float:
        """The highest correlation of an entry of the observation between pairs of rows; 0 if it may be chance."""
        kept = sample(len(before))
        return correlation(self.entries(before[kept])[0], self.entries(after[kept])[0])

    def lean(self, before: np.ndarray, after: np.ndarray, *given: np.ndarray) -> Lean:
        """Which way in time the actions point, in pairs of successive rows.

        An action changes the next observation, and the policy needed no earlier one than its own. Rows that only
        resemble their neighbors look the same in both directions.
        """
        (one, counts), (other, _) = self.entries(before), self.entries(after)
        if counts.all() and self.action_space.counts:
            states = _numbered(np.concatenate([one, other])).reshape(2, -1)
            if 10 * states.max() < len(before):
                actions = (_numbered(self.actions[rows]) for rows in (before, after))
                return Lean(*map(_evidence_in_counts, states[::-1], actions, states))
        one, other = encoded(one, counts), encoded(other, counts)
        first, second = self.choices(before), self.choices(after)
        return Lean(evidence(other, first, one, second, *given), evidence(one, second, other, first, *given))


def sample(count: int) -> np.ndarray:
    """At most `MOST_ROWS` of range(count), in order, and the same ones each time."""
    if count <= MOST_ROWS:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, MOST_ROWS, replace=False))


def encoded(values: np.ndarray, counts: Any = ()) -> np.ndarray:
    """Quantities as they are, with their mean in a gap, and each category as indicators of its commonest codes."""
    values = values.reshape(len(values), -1)[:, :MOST_ENTRIES].astype(np.float64)
    coded = np.flatnonzero(np.array(counts[:MOST_ENTRIES]) > 2)
    parts = [np.delete(values, coded, 1)]
    if (gaps := np.isnan(parts[0])).any():
        parts[0] = np.where(gaps, np.nansum(parts[0], 0) / np.maximum(1, (~gaps).sum(0)), parts[0])
    for entry in coded:
        codes, sizes = np.unique(values[:, entry], return_counts=True)
        parts.append(values[:, entry, None] == codes[np.argsort(-sizes)[: max(3, MOST_ENTRIES // len(coded))]])
    return np.column_stack(parts)


def residuals(columns: np.ndarray, *given: np.ndarray) -> np.ndarray:
    """What a linear regression on the `given` columns leaves of each column, in units of its deviation."""
    left = _standard(columns)
    if given:
        basis = _standard(np.column_stack(given))
        left = left - basis @ (np.linalg.pinv(basis.T @ basis, 1e-12, hermitian=True) @ (basis.T @ left))
    return left * (np.square(left).mean(0) > 1e-8)  # less than that is rounding


def evidence(effects: np.ndarray, causes: np.ndarray, *given: np.ndarray) -> float:
    """The strongest partial correlation of an effect with a cause, in standard errors.

    Of the plain error and the one that allows for outliers, the larger counts.
    """
    if len(effects) < FEW_ROWS:
        return 0.0
    both = residuals(np.column_stack([effects, causes]), *given)
    one, other = np.split(both, [effects[0].size], 1)
    plain = np.outer(np.square(one).sum(0), np.square(other).mean(0))
    variances = np.maximum(plain, np.square(one).T @ np.square(other))
    return float((np.abs(one.T @ other) / np.sqrt(variances + 1e-300)).max(initial=0))


def dominates(one: float, other: float) -> bool:
    """Whether one piece of evidence is clear, and much stronger than another."""
    return one > max(CLEAR, DOMINANT * other)


def correlation(one: np.ndarray, other: np.ndarray) -> float:
    """The highest correlation between matching columns; 0 if it may be chance."""
    if len(one) < 10:
        return 0.0
    highest = float((_standard(encoded(one)) * _standard(encoded(other))).mean(0).max(initial=0))
    return highest if np.arctanh(min(highest, 0.999)) * (len(one) - 3) ** 0.5 > 4 else 0.0


def _standard(columns: np.ndarray) -> np.ndarray:
    columns = columns.reshape(len(columns), -1).astype(np.float64)
    columns = columns - columns[0]  # so that a constant is exactly 0
    columns -= columns.mean(0)
    return columns / np.maximum(np.sqrt(np.square(columns).mean(0)), 1e-300)


def _numbered(rows: np.ndarray) -> np.ndarray:
    codes = np.zeros(len(rows), np.int64)
    for column in rows.reshape(len(rows), -1).T:
        codes = np.unique(codes * len(rows) + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return codes


def _evidence_in_counts(effects: np.ndarray, causes: np.ndarray, given: np.ndarray) -> float:
    """Like `evidence`, for codes: the G statistic, against that of causes shuffled among rows with the same `given`."""

    def concentration(*codes: np.ndarray) -> float:
        sizes = np.unique(np.ravel_multi_index(codes, [each.max() + 1 for each in codes]), return_counts=True)[1]
        return 2 * float(sizes @ np.log(sizes))

    shuffled = np.empty_like(causes)
    shuffled[np.argsort(given)] = causes[np.lexsort((np.random.default_rng(0).random(len(given)), given))]
    margins = concentration(given, effects) + concentration(given, causes) - concentration(given)
    seen, chance = (max(0.0, concentration(given, effects, each) - margins) for each in (causes, shuffled))
    return max(0.0, seen - chance) ** 0.5 if seen - chance > CLEAR * (4 * chance + 4) ** 0.5 else 0.0
