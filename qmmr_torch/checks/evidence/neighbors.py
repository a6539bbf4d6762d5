"""Actions beyond those that the logs took in the nearest states."""

import torch
from torch import Tensor

from qmmr_torch.checks.evidence.kinds import ActionKinds
from qmmr_torch.checks.evidence.rows import Rows, once
from qmmr_torch.encoding.columns import action_columns, state_columns
from qmmr_torch.levels.levels import Levels

_QUERIES, _REFERENCES = 512, 8192
_NEIGHBORS = 64  # for each kind of action


def unlike_neighbors(run: Levels, kinds: ActionKinds, pooled: bool) -> tuple[Rows, Tensor]:
    """Some rows, and the target's probability of such an action in each."""
    exact = run.target.exact
    rows, seen = once(run, ("neighbors", kinds.count, exact), lambda: _seen_nearby(run, kinds, pooled))
    mix = rows.mix(run.target)
    if exact:
        return rows, (kinds.summed(mix.probabilities) * (1 - seen)).sum(1)
    (low, high), offered = seen, action_columns(mix.actions, run.action_space, run.wide)
    margin = (high - low) / 4 + 1e-4 * high.abs()
    return rows, (((offered < low - margin) | (offered > high + margin)).any(2) * mix.probabilities).sum(1)


def _seen_nearby(run: Levels, kinds: ActionKinds, pooled: bool) -> tuple[Rows, Tensor]:
    """[B, kinds], 1 for those that were taken; or for a target that is sampled [2, B, 1, E], the actions' range."""
    episodes, rows = run.episodes, Rows.scattered(run, _QUERIES, pooled)
    references = torch.randint(episodes.steps, (_REFERENCES,), generator=run.generator("neighbors"), device="cpu")
    references = references if episodes.steps > _REFERENCES else torch.arange(episodes.steps, device="cpu")
    columns = state_columns(episodes.observations_at(torch.cat([rows.rows, references]), run.device), run, None)
    real = (columns.real - columns.real.mean(0)) / columns.real.std(0, correction=0)
    queries, states = torch.cat([real.nan_to_num(0.0, 0.0, 0.0).float(), columns.coded], 1).split(
        [len(rows.owners), len(references)]
    )
    wanted = _NEIGHBORS * (kinds.count if run.target.exact else 1)
    count = min(len(references), max(min(wanted, len(references) // 8), wanted // 4))
    # A query's own length is the same for all its neighbors.
    distances = torch.addmm(states.square().sum(1), queries, states.T, alpha=-2)
    nearest = distances.topk(count, largest=False, sorted=False).indices
    actions = episodes.actions[references].to(run.device, run.wide)
    if run.target.exact:
        return rows, run.zeros(len(queries), kinds.count).scatter_(1, kinds.index(actions)[nearest], 1.0)
    return rows, torch.stack(action_columns(actions, run.action_space, run.wide)[nearest].aminmax(dim=1, keepdim=True))
