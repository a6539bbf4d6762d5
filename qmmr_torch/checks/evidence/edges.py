"""Discrete actions that the logs take up to some value of one column, and never beyond it.

Such a rule is the commonest kind, and this test finds it in logs too small to fit a model of the logging policy.
"""

import math

import torch
from torch import Tensor

from qmmr_torch.checks.evidence.kinds import ActionKinds
from qmmr_torch.checks.evidence.rows import Rows, affordable, once
from qmmr_torch.levels.levels import Levels

_ROWS, _CONFIRMATION = 4096, 96  # that many times the rows are searched before an action counts as lacking
_STILL_PAST = 0.8  # the share of the rows past an edge that must lie past it after that search
_MOST_KINDS = 32
_CHANCE = 1e-3


def past_an_edge(run: Levels, kinds: ActionKinds, pooled: bool) -> tuple[Rows, Tensor] | None:
    """Some rows and the target's probability of such an action in each; None if there is no edge."""
    if not run.target.exact or kinds.count > _MOST_KINDS:
        return None
    if (found := once(run, ("edges", kinds.count), lambda: _lacking(run, kinds, pooled))) is None:
        return None
    sample, lacking = found
    return sample, (kinds.summed(sample.mix(run.target).probabilities) * lacking).sum(1)


def _lacking(run: Levels, kinds: ActionKinds, pooled: bool) -> tuple[Rows, Tensor] | None:
    """Rows, and [B, kinds] the actions that each lies past an edge of."""
    size = affordable(run, _ROWS)
    sample = Rows.scattered(run, size, pooled)
    if not sample.states.shape[1]:
        return None
    states, taken = sample.gathered(sample.states), sample.gathered(kinds.index(sample.logged_actions))
    values, order = states.T.sort(stable=True)
    values, taken = torch.cat([values, -values.flip(1)]), taken[torch.cat([order, order.flip(1)])]
    edges = torch.stack([_edges(values, taken == kind, kinds.count) for kind in range(kinds.count)], 1)
    if sample.share < 1 and edges.isfinite().any():
        moved = edges.maximum(_last_taken(sample, Rows.scattered(run, _CONFIRMATION * size, pooled), kinds))
        past, still = (values.shape[1] - torch.searchsorted(values, each, right=True) for each in (edges, moved))
        edges = moved.where(still > _STILL_PAST * past, torch.inf)
    if not edges.isfinite().any():
        return None
    columns = _both_ways(sample.states)
    return sample, torch.stack([(columns > edge).any(1) for edge in edges.T], 1)


def _last_taken(sample: Rows, more: Rows, kinds: ActionKinds) -> Tensor:
    """[C, kinds], the same edges in `more` rows. An action that is merely rare can be absent from a sample."""
    last = sample.states.new_full((kinds.count, 2 * sample.states.shape[1]), -torch.inf)
    for first in range(0, len(more.owners), sample.count):
        part = more.select(slice(first, first + sample.count))
        columns = _both_ways(sample.states_of(part))
        last.scatter_reduce_(0, kinds.index(part.logged_actions)[:, None].expand_as(columns), columns, "amax")
    return sample.run.group.gather(last).amax(0).T.contiguous()


def _both_ways(states: Tensor) -> Tensor:
    return torch.cat([states, -states], 1)


def _edges(values: Tensor, taken: Tensor, kinds: int) -> Tensor:
    """[C], the last of each column's sorted `values` [C, B] at which an action is `taken`, or ∞ if that is chance.

    If the action is as likely in the rows past its last as in as many before, all k of those lie before with chance
    2⁻ᵏ. Rare exploration thins out by degrees, and so k is small.
    """
    last = values.where(taken, -torch.inf).amax(1, keepdim=True)
    within = (values <= last).sum(1, keepdim=True)
    past, counts = values.shape[1] - within, torch.nn.functional.pad(taken.cumsum(1), (1, 0))
    before = within.minimum(past)
    recent = counts[:, -1:] - counts.gather(1, within - before)
    surprise = recent * (past / before.clamp(min=1)).log1p()
    return last.where(surprise > math.log(len(values) * kinds / _CHANCE), torch.inf)[:, 0]
