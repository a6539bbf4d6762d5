"""The logged steps against the target's, column by column: the gaps, and where the logs fall short."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.estimator.decisions.columns import Entry, Ranges, moments
from qmmr_torch.levels.group import Group
from qmmr_torch.results.decisions import Gap, Shortfall

SHARES = (0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.94, 0.97, 0.99)
_BINS = len(SHARES) + 2  # with one for missing values. Processes always exchange as many, whatever their data.
# The logs fall short where the target spends this share of its steps, and goes this many times as often as they do.
LEAST_SHARE, LEAST_RATIO = 0.02, 10.0
# That ratio must also be this many times the action's over all values, or the column is not what is at fault.
LEAST_CONTRAST = 3.0
MOST_SHORTFALLS = 2


@dataclass(frozen=True)
class Steps:
    """N states of the logs, with D columns and K kinds of action. All masses include the discount.

    A state that an episode reached as it was cut off has no action, and so no mass but the target's.
    """

    entries: list[Entry]
    values: Tensor  # [N, D]
    actions: list[str]  # K names
    kinds: Tensor  # [N], of the logged action
    logged: Tensor  # [N], the mass before weighting
    weighted: Tensor  # [N], and after
    target: Tensor  # [N, K], the target's mass on the state and each kind
    count: int  # of the logged steps that these stand for
    group: Group


def balance(steps: Steps) -> tuple[dict[str, Gap], list[Shortfall]]:
    """Each column's gap, and the worst shortfalls.

    A gap is taken among the steps with one kind of action, and averaged by the target's use of each. For categories,
    it is that of the value with the widest.
    """
    own = torch.stack([steps.logged, steps.weighted, (steps.logged > 0).to(steps.logged.dtype)], 1)
    gaps, found = {}, list[tuple[float, Shortfall]]()
    for entry, values in zip(steps.entries, steps.values.unbind(1), strict=True):
        ranges = Ranges.of(entry, values, steps.group, SHARES, _BINS - 1)
        bins = ranges.bins(values)
        masses = _tally(steps, bins, _BINS, own, steps.target)[:, : len(ranges.labels)]
        if ranges.grid:
            mean, spread = moments(values, steps.group)
            scaled = ((values - mean) / spread).nan_to_num(0.0, 0.0, 0.0)[:, None]
            sums = _tally(steps, torch.zeros_like(bins), 1, own * scaled, steps.target * scaled)
            means = sums / masses[:, : len(ranges.ends) + 1].sum(1, keepdim=True)
        else:
            shares = masses[0].sum(1, keepdim=True) / masses[0].sum()
            means = masses / masses.sum(1, keepdim=True) / (shares * (1 - shares)).sqrt()
        used = masses[3].sum(0).clamp(min=0) * (masses[0].sum(0) > 0)
        distances = (means[:2] - means[3]).abs().nan_to_num(0.0, 0.0)
        gaps[entry.name] = Gap(*(distances @ used / used.sum()).amax(1).tolist())
        found += _shortfall(steps, entry, ranges, masses)
    found.sort(key=lambda each: -each[0])
    return gaps, [each for score, each in found[:MOST_SHORTFALLS] if 2 * score >= found[0][0]]


def _tally(steps: Steps, bins: Tensor, count: int, own: Tensor, target: Tensor) -> Tensor:
    """[4, bins, K]: the sums of the three columns of `own` by the logged kind, and then those of `target`."""
    kinds = len(steps.actions)
    logged = own.new_zeros(count * kinds, 3).index_add(0, bins * kinds + steps.kinds, own).T.reshape(3, count, kinds)
    return steps.group.total(torch.cat([logged, target.new_zeros(count, kinds).index_add(0, bins, target)[None]]))


def _shortfall(steps: Steps, entry: Entry, ranges: Ranges, masses: Tensor) -> Iterator[tuple[float, Shortfall]]:
    """The stretch of values and the action that add most to the weights' mean square, if the logs fall short there."""
    logged, target, counts = masses[0] / masses[0].sum(), masses[3] / masses[3].sum(), masses[2]
    ordered, places = len(ranges.ends) + 1 if ranges.grid else 0, range(len(ranges.labels))
    spans = [(first, last) for first in places for last in places if first == last or first < last < ordered]
    firsts, lasts = torch.tensor(spans, device=masses.device).T
    sums = torch.nn.functional.pad(torch.stack([logged, target, counts]), (0, 0, 1, 0)).cumsum(1)
    held, wanted, seen = sums[:, lasts + 1] - sums[:, firsts]
    # The logs' share of a stretch may be higher by its count's noise, and by one step's if they never met it.
    seen, one = seen / counts.sum(), 1 / counts.sum().clamp(max=steps.count)
    ratios, usual = wanted / (held + one + (seen * one).sqrt()), target.sum(0) / (logged.sum(0) + one)
    short = (wanted >= LEAST_SHARE) & (ratios >= LEAST_RATIO) & (ratios >= LEAST_CONTRAST * usual)
    score, best = (wanted * ratios).where(short, 0.0).flatten().max(0)
    if 0 < score < math.inf:
        span, kind = divmod(int(best), len(actions := steps.actions))
        where = f"{entry.name} {ranges.words(*spans[span])}, with {actions[kind]}"
        amounts = min(float(wanted[span, kind]), 1.0), round(float(seen[span, kind]) * steps.count)
        names, profile = [*map(str, ranges.labels)], (logged[:, kind].tolist(), target[:, kind].clamp(min=0).tolist())
        yield float(score), Shortfall(entry.name, actions[kind], where, *amounts, names, *profile)
