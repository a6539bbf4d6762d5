"""Where the target takes actions that the logs lack. No weights can speak for those, whatever the loss says."""

import torch
from torch import Tensor

from qmmr_torch.checks.evidence.kinds import ActionKinds
from qmmr_torch.checks.evidence.logging_policy import never_logged
from qmmr_torch.checks.evidence.rows import Rows
from qmmr_torch.data.spaces import map_leaves
from qmmr_torch.encoding.columns import TABLE, action_columns, listed_states, state_columns, state_numbers
from qmmr_torch.levels.levels import Level, Levels

_VISITS_AN_ACTION = 16  # fewer visits than this do not show that the logging policy avoids an action
_QUERIES, _REFERENCES = 512, 8192
_NEIGHBORS = 64
_CHANCE_SHARE = 0.03  # the neighbors miss an action about this often by chance
_COUNTED_SHARE = 0.95
_AVOIDED = 0.5  # states that the weights make this much rarer than the logs have them count as not reached
_CHUNK = 2**20


class Support:
    """Collects levels, and then gives [horizon, P]: the target's probability of such an action at each step.

    An action is lacking if the logs never have it at all, at a well-filled step, or in an often visited state. States
    that do not repeat are judged by their nearest logged neighbors, on a sample, and by a model of the logging policy.
    """

    def __init__(self, run: Levels, discriminator: object = None, pooled: bool = False) -> None:
        self._run, self._kinds = run, ActionKinds.of(run, discriminator)
        self._lacking, self._departing = run.zeros(2, run.horizon, len(run.targets))
        self._mass = run.zeros(len(run.targets))
        self._steps = run.group.count(int(run.episodes.lengths.clamp(max=run.horizon).sum()))
        self._queries: list[tuple[Tensor, ...]] = []
        self._states = listed_states(run) if run.targets[0].exact else None
        if run.targets[0].exact:
            self._actions, self._visits, self._pairs = self._count()
        counted = self._states is not None and self._mostly_visited()
        self._departures = [None if counted else never_logged(run, each, self._kinds, pooled) for each in run.targets]

    def add(self, level: Level, previous: Tensor) -> None:
        """`previous` [m, P] is the target's weight on the level's states."""
        if self._run.targets[0].exact:
            lacking = self._never_taken(level)
            shares = torch.stack([(self._kinds.summed(mix.probabilities) * lacking).sum(1) for mix in level.mixes], 1)
            self._add(self._lacking, level.steps, shares * previous.clamp(min=0) / level.count)
        self._mass += previous.sum(0) / level.count
        for policy, departure in enumerate(self._departures):
            if departure is not None:
                shares = _at_level(level, *departure) * previous[:, policy] / level.count
                self._add(self._departing[:, policy], level.steps, shares)
        if self._states is None:
            most = max(1, _QUERIES * level.size // self._steps)
            rows, share = level.sample(most), min(1, most / level.size)
            actions = [mix.actions if mix.exact else mix.actions[rows] for mix in level.mixes]
            self._queries.append(
                (
                    level.rows[rows],
                    level.steps[rows],
                    previous[rows].clamp(min=0) / (share * level.count),
                    *(each.expand(len(rows), *each.shape[1:]) for each in actions),
                    *(self._kinds.summed(mix.probabilities[rows]) for mix in level.mixes),
                )
            )

    def finish(self) -> Tensor:
        total = self._run.group.total
        lacking = total(self._lacking).maximum(self._departures_reached())
        if not self._queries:
            return lacking
        rows, steps, weights, *mixes = map(torch.cat, zip(*self._queries, strict=True))
        far = total(self._add(torch.zeros_like(lacking), steps, weights * self._far(rows, mixes)))
        return lacking.maximum(far.clamp(max=1) * (far.sum(0) > _CHANCE_SHARE * total(weights.sum(0))))

    def _add(self, curve: Tensor, steps: Tensor, shares: Tensor) -> Tensor:
        return curve.index_add_(0, steps.clamp(max=len(curve) - 1).to(curve.device), shares.to(curve.dtype))

    def _count(self) -> tuple[Tensor, Tensor, Tensor]:
        """How often the logs have each action, each listed state, and each of their pairs."""
        run, choices = self._run, self._kinds.count
        sizes = choices, self._states or 1, min((self._states or 1) * choices, TABLE)
        counts = [torch.zeros(size, dtype=torch.int64, device="cpu") for size in sizes]
        for first in range(0, run.episodes.steps, _CHUNK):
            actions = self._kinds.index(run.episodes.actions[first : first + _CHUNK])
            observations = map_leaves(lambda leaf: leaf[first : first + _CHUNK], run.episodes.observations)  # noqa: B023
            states = state_numbers(observations, run) if self._states else actions * 0
            for count, seen in zip(counts, (actions, states, (states * choices + actions) % TABLE), strict=True):
                count += seen.bincount(minlength=len(count))
        actions, visits, pairs = (run.group.total(count).to(run.device) for count in counts)
        return actions, visits, pairs

    def _departures_reached(self) -> Tensor:
        """[horizon, P], the target's mass on the actions that the model of the logging policy rules out.

        In logs of several policies, each would depart in the others' states, and never gets there. Approximate weights
        only make those states rarer.
        """
        run = self._run
        curves, mass = run.total(self._departing), run.total(self._mass)
        logged = torch.stack([run.zeros() if each is None else each[0].mean(each[1]) for each in self._departures])
        return curves.clamp(0, 1) * (curves.sum(0) > _AVOIDED * logged * mass)

    def _mostly_visited(self) -> bool:
        """Whether the counts alone can judge nearly all logged steps."""
        if not self._run.targets[0].exact:
            return False
        often = self._visits >= _VISITS_AN_ACTION * self._kinds.count
        return bool((self._visits * often).sum() >= _COUNTED_SHARE * self._visits.sum())

    def _never_taken(self, level: Level) -> Tensor:
        """[m or 1, actions]."""
        choices, taken = len(self._actions), self._kinds.index(level.actions)
        here = self._run.group.total(torch.zeros_like(self._actions).index_add_(0, taken, torch.ones_like(taken)))
        lacking = ((here if level.size >= _VISITS_AN_ACTION * choices else self._actions) == 0)[None]
        if self._states is None:
            return lacking
        states = state_numbers(level.observations, self._run)[:, None]
        pairs = (states * choices + torch.arange(choices, device=states.device)) % TABLE
        return lacking | ((self._pairs[pairs] == 0) & (self._visits[states] >= _VISITS_AN_ACTION * choices))

    def _far(self, rows: Tensor, mixes: list[Tensor]) -> Tensor:
        """[queries, P], each policy's probability of an action beyond those of the state's logged neighbors."""
        run, episodes, policies = self._run, self._run.episodes, len(mixes) // 2
        references = torch.randint(episodes.steps, (_REFERENCES,), generator=run.generator("neighbors"), device="cpu")
        references = references if episodes.steps > _REFERENCES else torch.arange(episodes.steps, device="cpu")
        columns = state_columns(episodes.observations_at(torch.cat([rows, references]), run.device), run, None)
        real = (columns.real - columns.real.mean(0)) / columns.real.std(0, correction=0)
        states = torch.cat([real.nan_to_num(0.0, 0.0, 0.0).float(), columns.coded], 1)
        wanted = _NEIGHBORS * (self._kinds.count if run.targets[0].exact else 1)
        count = min(len(references), max(min(wanted, len(references) // 8), wanted // 4))
        nearest = torch.cdist(states[: len(rows)], states[len(rows) :]).topk(count, largest=False, sorted=False).indices
        actions = episodes.actions[references].to(run.device, run.wide)
        if run.targets[0].exact:
            seen = torch.zeros_like(mixes[-1]).scatter_(1, self._kinds.index(actions)[nearest], 1.0)
            return torch.stack([(probabilities * (1 - seen)).sum(1) for probabilities in mixes[policies:]], 1)
        low, high = action_columns(actions, run.action_space, run.wide)[nearest].aminmax(dim=1, keepdim=True)
        margin = (high - low) / 4 + 1e-4 * high.abs()
        offered = (action_columns(each, run.action_space, run.wide) for each in mixes[:policies])
        beyond = (((codes < low - margin) | (codes > high + margin)).any(2) for codes in offered)
        return torch.stack([(far * each).sum(1) for far, each in zip(beyond, mixes[policies:], strict=True)], 1)


def _at_level(level: Level, held_out: Rows, values: Tensor) -> Tensor:
    """[m]: the values of the level's held-out rows, scaled to stand for all rows, and 0 for the others."""
    if not len(values):
        return level.zeros(len(level.owners))
    rows = held_out.rows
    places = torch.searchsorted(rows, level.rows).clamp(max=len(rows) - 1)
    found = (rows[places] == level.rows) & (held_out.owners[places] == level.owners)
    return values[places] * found.to(level.device) * (2 / held_out.share)
