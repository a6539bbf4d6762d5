"""Learn what the logging policy does, and find the target's actions that it never takes.

Nearest neighbors cannot see a fixed rule over many features, but a fitted model can. The model only ranks actions by
how surprising they are. Whether the logs lack the most surprising ones is counted on held-out episodes, so a poor model
loses power and raises no false alarm.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qmmr_torch.checks.evidence import probe
from qmmr_torch.checks.evidence.kinds import ActionKinds
from qmmr_torch.checks.evidence.rows import Rows, affordable, kept, once
from qmmr_torch.encoding.columns import action_columns
from qmmr_torch.levels.levels import Levels

_ROWS, _LEAST_ROWS = 12_000, 100
_CONFIRMATION = 32  # times as many rows are searched before an action counts as lacking
_FEW_COLUMNS = 2  # nearest neighbors suffice for so few
_SEPARATE_ACTIONS = 32  # up to this many are also tested one by one
_BINS, _BINS_A_UNIT = 256, 50  # of asinh(surprise)
_LEAST_RATIO = 50  # times as many such actions from the target as in the logs
_EXCEPTIONS = 4  # held-out discrete actions that may break the rule
_REAL_EXCEPTIONS = 0.005  # the share of real actions that may, since a regression has outliers
_LEAST_REAL_SHARE = 0.05  # of the target's real actions; fewer are the tails of a wider distribution
_CHANCE = 1e-4


@dataclass(frozen=True)
class _Model:
    """`surprise(rows, actions [B or 1, m, ...])` is [B, m, T]: T ways to rank actions, each as a bin's number.

    Discrete actions are given by their kinds.
    """

    sample: Rows
    held_out: Rows
    kinds: ActionKinds
    surprise: Callable[[Rows, Tensor], Tensor]

    def logged(self, rows: Rows) -> Tensor:
        """[T, bins], this process's logged actions."""
        actions = self.kinds.index(rows.logged_actions) if self.kinds.count else rows.logged_actions
        return _histogram(self.surprise(rows, actions[:, None]), rows.run.zeros(len(actions), 1) + 1)


def never_logged(run: Levels, kinds: ActionKinds, pooled: bool) -> tuple[Rows, Tensor] | None:
    """Held-out rows and the target's probability of such an action in each; None if there is no evidence of any."""
    if kinds.count and not run.target.exact:
        return None
    model = once(run, ("logging policy", kinds.count), lambda: _learn(run, kinds, pooled))
    if model is None:
        return None
    rows, mix = model.held_out, model.held_out.mix(run.target)
    bins = model.surprise(rows, torch.arange(kinds.count, device=run.device)[None] if mix.exact else mix.actions)
    probabilities = kinds.summed(mix.probabilities).to(run.wide)
    offered = run.total(_histogram(bins, probabilities)) / rows.count
    limits = _limits(run.total(model.logged(rows)), offered, rows.count, mix.exact)
    if model.sample.share < 1 and (limits < _BINS).any():
        # An action that is merely rare can be absent from a sample of large logs.
        size = affordable(run, _ROWS)
        more = Rows.scattered(run, _CONFIRMATION * size, pooled)
        more = more.select(more.held_out)
        parts = (more.select(slice(first, first + size)) for first in range(0, len(more.owners) + 1, size))
        limits = _limits(run.total(torch.stack([*map(model.logged, parts)]).sum(0)), offered, more.count, mix.exact)
    return (rows, (probabilities * (bins >= limits).any(2)).sum(1)) if (limits < _BINS).any() else None


def learned_ratios(run: Levels) -> tuple[Rows, Tensor] | None:
    """Rows, and π / μ for their logged actions, if a model of a discrete logging policy was fitted."""
    model: _Model | None = kept(run, ("logging policy", run.action_space.choices))
    if model is None:
        return None
    rows, taken = model.sample, model.kinds.index(model.sample.logged_actions)[:, None]
    surprise = ((model.surprise(rows, taken)[:, 0, 0].to(run.wide) + 0.5) / _BINS_A_UNIT).sinh()
    return rows, rows.mix(run.target).probabilities.gather(1, taken)[:, 0] * surprise.exp().clamp(max=_LEAST_RATIO)


def _learn(run: Levels, kinds: ActionKinds, pooled: bool) -> _Model | None:
    sample = Rows.scattered(run, affordable(run, _ROWS), pooled)
    held_out = replace(sample.select(sample.held_out), share=sample.share / 2)
    if sample.states.shape[1] <= _FEW_COLUMNS or min(held_out.count, sample.count - held_out.count) < _LEAST_ROWS:
        return None
    last = 0 if pooled else len(run) - 1

    def inputs(rows: Rows) -> Tensor:
        """With the step, unless a pooled step may stand in for any other."""
        states = sample.states_of(rows)
        return torch.cat([states, (4 * rows.clock[:, :1] / last - 2).float()], 1) if last else states

    return _Model(
        sample, held_out, kinds, _of_kinds(sample, inputs, kinds) if kinds.count else _of_reals(sample, inputs)
    )


def _of_kinds(sample: Rows, inputs: Callable[[Rows], Tensor], kinds: ActionKinds) -> Callable[[Rows, Tensor], Tensor]:
    """Rank by a classifier's probability: all actions together, and each by itself."""
    classifier = probe.classify(sample, inputs(sample), kinds.index(sample.logged_actions), kinds.count)
    separate = torch.arange(kinds.count * (kinds.count <= _SEPARATE_ACTIONS), device=sample.run.device)

    def surprise(rows: Rows, chosen: Tensor) -> Tensor:
        bins = _binned(-classifier(inputs(rows)).gather(1, chosen.expand(len(rows.owners), -1)))[..., None]
        return torch.cat([bins, bins * (chosen[..., None] == separate)], 2)

    return surprise


def _of_reals(sample: Rows, inputs: Callable[[Rows], Tensor]) -> Callable[[Rows, Tensor], Tensor]:
    """Rank by a regression's error, up and down: in each entry, and along each principal axis in case they are tied."""
    run, center = sample.run, sample.mean(sample.actions).float()
    unit = sample.mean((sample.actions - center).square()).sqrt().float().clamp(min=1e-6)
    mean = probe.regress(sample, inputs(sample), (sample.actions - center) / unit)
    errors = (sample.actions - center) / unit - mean(inputs(sample))
    covariance = run.total((errors.T @ errors).to(run.wide)) / sample.count
    axes = torch.cat([torch.eye(len(unit), dtype=run.wide, device=run.device), torch.linalg.eigh(covariance)[1]], 1)
    axes = (axes / ((covariance @ axes * axes).sum(0).clamp(min=0) + 1e-4).sqrt()).float()

    def surprise(rows: Rows, actions: Tensor) -> Tensor:
        actions = (action_columns(actions, run.action_space, run.wide).float() - center) / unit
        return _binned((actions - mean(inputs(rows))[:, None]) @ torch.cat([axes, -axes], 1))

    return surprise


def _binned(surprise: Tensor) -> Tensor:
    return (surprise.nan_to_num(0.0).clamp(min=0).asinh() * _BINS_A_UNIT).clamp(max=_BINS - 1).to(torch.int16)


def _histogram(bins: Tensor, weights: Tensor) -> Tensor:
    """[B, m, T] and [B, m] -> [T, bins], the weight at each bin or beyond."""
    counts = weights.new_zeros(bins.shape[2], _BINS)
    for count, column in zip(counts, bins.unbind(2), strict=True):
        count.index_add_(0, column.flatten().long(), weights.flatten())
    return counts.flip(1).cumsum(1).flip(1)


def _limits(logged: Tensor, offered: Tensor, count: int, discrete: bool) -> Tensor:
    """[T], the surprise beyond which the logs lack the target's actions, or `_BINS`.

    `logged` counts the actions of `count` rows, and `offered` is the target's share. Where the logging policy explores,
    its rare actions are spread evenly over the target's. Where it follows a rule, they stop: those beyond the limit are
    too few to be chance, beside those just before it.
    """
    allowed, least = (_EXCEPTIONS, 0.0) if discrete else (_EXCEPTIONS + _REAL_EXCEPTIONS * count, _LEAST_REAL_SHARE)
    rare = (logged <= allowed) & (offered * count >= _LEAST_RATIO * (logged + 1)) & (offered >= least)
    before = ((logged[:, None] >= 4 * logged[..., None] + 20).sum(2) - 1).clamp(min=1)
    trials, expected = logged.gather(1, before), (offered / offered.gather(1, before)).clamp(max=1 - 1e-9)
    seen = logged / trials
    # Chernoff's bound on a binomial tail.
    divergence = torch.xlogy(seen, seen / expected) + torch.xlogy(1 - seen, (1 - seen) / (1 - expected))
    lacking = rare & (seen < expected) & (trials * divergence > math.log(len(logged) / _CHANCE))
    lacking[:, 0] = False  # it holds what each ranking leaves out
    return torch.where(lacking.any(1), lacking.int().argmax(1), _BINS)
