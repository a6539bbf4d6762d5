"""Where the target takes actions that the logs lack. No weights can speak for those, whatever the loss says.

An action is lacking if the counts show it. States that do not repeat are judged on samples: by their nearest logged
neighbors, by the ends of each column, and by a model of the logging policy. What the logs lack is found once.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from qmmr_torch.checks.evidence.counts import ActionCounts
from qmmr_torch.checks.evidence.edges import past_an_edge
from qmmr_torch.checks.evidence.kinds import ActionKinds
from qmmr_torch.checks.evidence.logging_policy import never_logged
from qmmr_torch.checks.evidence.neighbors import unlike_neighbors
from qmmr_torch.checks.evidence.rows import Rows, once
from qmmr_torch.levels.levels import Levels

_CHANCE_SHARE = 0.03  # the neighbors miss an action about this often by chance
_AVOIDED = 0.5  # states that the weights make this much rarer than the logs have them count as not reached

Arrivals = Callable[[Tensor, Tensor], Tensor]  # from owners and steps to the target's weight on those states


def lacking_actions(run: Levels, kinds: ActionKinds, pooled: bool, arrivals: Arrivals) -> Tensor:
    """[horizon] on the CPU: the target's probability of such an action at each step, by the test that finds most."""
    counts = once(run, ("counts", kinds.count), lambda: ActionCounts(run, kinds)) if run.target.exact else None
    curves = [torch.zeros(len(run), dtype=run.wide, device="cpu")]
    if counts:
        curves.append(_by_counts(run, kinds, counts, arrivals))
    if not (counts and counts.judge_most_steps):
        for found in (never_logged(run, kinds, pooled), past_an_edge(run, kinds, pooled)):
            if found:
                curve, share = _weighed(*found, arrivals)
                # In logs of several policies, each would depart in the others' states, and never gets there.
                # Approximate weights only make those states rarer.
                curves.append(curve * (share > _AVOIDED * float(found[0].mean(found[1]))))
    if not (counts and counts.states):
        curve, share = _weighed(*unlike_neighbors(run, kinds, pooled), arrivals)
        curves.append(curve * (share > _CHANCE_SHARE))
    return torch.nn.functional.pad(torch.stack(curves).amax(0).clamp(0, 1), (0, run.horizon - len(run)))


def _by_counts(run: Levels, kinds: ActionKinds, counts: ActionCounts, arrivals: Arrivals) -> Tensor:
    curve = run.zeros(len(run))
    for step in counts.steps_with_gaps:
        level = run[step]
        shares = (kinds.summed(level.mix.probabilities) * counts.never_taken(level)).sum(1)
        curve[step] = level.mean(shares * arrivals(level.owners, level.steps).clamp(min=0))
    return curve.cpu()


def _weighed(rows: Rows, chances: Tensor, arrivals: Arrivals) -> tuple[Tensor, float]:
    """From the target's `chances` [B] in some logged states: those at each step, and their share of all its steps."""
    run, weights = rows.run, arrivals(rows.owners, rows.steps)
    curve = rows.by_step(weights * chances)
    return curve / (rows.share * run.count), float(curve.sum() / run.total(weights.sum()).cpu())
