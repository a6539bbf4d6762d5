"""A sweep's steps under the user's columns, and all that is read from them: balance, shortfalls and exposure."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.estimator.decisions.balance import Steps, balance
from qmmr_torch.estimator.decisions.columns import Entry, Ranges, entries, state_entries, state_values
from qmmr_torch.estimator.decisions.strength import strengths
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.levels.levels import Levels
from qmmr_torch.results.decisions import Exposure, Gap, Shortfall
from qmmr_torch.scores.confounding import exposure

MOST_COLUMNS, MOST_LEVELS = 500, 16
# Beyond so many states × columns × kinds of action, a sample of the episodes serves, with at least so many states.
MOST_CELLS, FEWEST_STATES, MOST_STATES = 2**21, 20_000, 100_000
MOST_KINDS, MOST_ACTION_ENTRIES = 128, 3


@dataclass(frozen=True)
class Profile:
    balance: dict[str, Gap]
    shortfalls: list[Shortfall]
    exposure: Exposure

    @staticmethod
    def of(sweep: Sweep, episodes: Episodes) -> "Profile":
        """`episodes` are the user's own, whose columns have names."""
        run, rows = sweep.run, len(sweep.residuals)
        discount = 1.0 if run.pooled else run.discount  # pooled weights hold it
        size = exposure(run, sweep.weights[:rows], sweep.residuals.to(run.wide), discount)
        if not (columns := state_entries(episodes)[:MOST_COLUMNS]):
            return Profile({}, [], Exposure(*size, {}))
        steps, *judged = _steps(sweep, episodes, columns)
        return Profile(*balance(steps), Exposure(*size, strengths(steps, *judged)))


@dataclass(frozen=True)
class _Kinds:
    """Actions in a few named kinds: by their label, or by the ranges of their first entries."""

    names: list[str]
    ranges: list[Ranges]

    @staticmethod
    def of(run: Levels) -> "_Kinds":
        own = entries(run.episodes, run.action_space, "action")[:MOST_ACTION_ENTRIES]
        shares, most = ((0.25, 0.5, 0.75), MOST_KINDS) if len(own) == 1 else ((0.5,), 5)
        logged = run.episodes.actions.reshape(run.episodes.steps, -1)
        ranges = [Ranges.of(each, logged[:, at].double(), run.group, shares, most) for at, each in enumerate(own)]
        words = [
            [str(label) if len(own) == 1 and isinstance(label, str) and not cut.grid else f"{entry.name} {label}"
             for label in cut.labels]
            for entry, cut in zip(own, ranges, strict=True)
        ]  # fmt: skip
        return _Kinds([" and ".join(each) or "any action" for each in itertools.product(*words)], ranges)

    def places(self, actions: Tensor) -> Tensor:
        """[..., entries] -> [...]"""
        places = torch.zeros(actions.shape[:-1], dtype=torch.int64, device=actions.device)
        for entry, ranges in enumerate(self.ranges):
            places = places * len(ranges.labels) + ranges.bins(actions[..., entry].double())
        return places


def _steps(sweep: Sweep, episodes: Episodes, columns: list[Entry]) -> tuple[Steps, Tensor, Tensor, Tensor]:
    """The steps, and each one's level, Q and residual. Long or large logs are thinned evenly."""
    run, kinds = sweep.run, _Kinds.of(sweep.run)
    depth = sum(run.discount**step > 1e-3 for step in range(len(run)))
    chosen, sizes = range(0, depth, math.ceil(depth / MOST_LEVELS)), run.sizes()
    room = min(max(MOST_CELLS // (len(columns) * len(kinds.names)), FEWEST_STATES), MOST_STATES)
    states, parts, places = sum(sizes[step] for step in chosen), [], []
    for step in chosen:
        level, solved = run[step], sweep.trace.levels[step]
        mix, pairs, size = level.mix, len(level.actions), run.action_space.size
        own = (run.keys(level.owners, step * run.pooled) < room / states).nonzero()[:, 0]
        tables = [each[level.steps[:pairs], level.episodes].to(run.wide) for each in (sweep.fitted, sweep.residuals)]
        weights, taken = solved.weights, kinds.places(level.actions.reshape(pairs, size))[:, None].to(run.wide)
        masses = run.discount**step * torch.cat([level.weighted(torch.ones_like(weights)), weights], 1)
        logged = pad(torch.cat([taken, masses, torch.stack(tables, 1)], 1), (0, 0, 0, len(level.owners) - pairs))
        options = kinds.places(mix.actions.reshape(*mix.actions.shape[:2], size)).expand_as(mix.probabilities)[own]
        chances = run.zeros(len(own), len(kinds.names)).scatter_add(1, options, mix.probabilities[own].to(run.wide))
        parts.append(torch.cat([logged[own], run.discount**step * solved.previous[own] * chances], 1))
        places.append(torch.stack([level.owners[own], level.steps[own], torch.full_like(own, step)]))
    table, (owners, steps, levels) = torch.cat(parts).cpu().double().nan_to_num(0.0, 0.0, 0.0), torch.cat(places, 1)
    taken, logged, weighted, fitted, residuals = table[:, :5].unbind(1)
    values = state_values(episodes, owners, steps, range(len(columns)))
    count = run.group.count(episodes.steps) if run.pooled else sum(sizes[:depth])
    found = Steps(columns, values, kinds.names, taken.long(), logged, weighted, table[:, 5:], count, run.group)
    return found, levels, fitted, residuals
