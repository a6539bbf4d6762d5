"""Discrete actions that the logs lack altogether, at a well-filled step, or in an often visited state."""

import torch
from torch import Tensor

from qmmr_torch.checks.evidence.kinds import ActionKinds
from qmmr_torch.data.spaces import map_leaves
from qmmr_torch.encoding.columns import TABLE, listed_states, state_numbers
from qmmr_torch.levels.levels import Level, Levels

_VISITS_AN_ACTION = 16  # fewer visits than this do not show that the logging policy avoids an action
_COUNTED_SHARE = 0.95
_CHUNK = 2**20


class ActionCounts:
    """How often the logs have each action, each listed state, and each of their pairs.

    Attributes:
        states: their number, if they can be listed.
        judge_most_steps: whether nearly all logged steps are in states that are visited often enough.
        steps_with_gaps: those at which some state lacks an action.
    """

    def __init__(self, run: Levels, kinds: ActionKinds) -> None:
        self._kinds, self.states, choices = kinds, listed_states(run), kinds.count
        sizes = choices, self.states or 1, min((self.states or 1) * choices, TABLE)
        counts = [torch.zeros(size, dtype=torch.int64, device="cpu") for size in sizes]
        for first in range(0, run.episodes.steps, _CHUNK):
            actions = kinds.index(run.episodes.actions[first : first + _CHUNK])
            observations = map_leaves(lambda leaf: leaf[first : first + _CHUNK], run.episodes.observations)  # noqa: B023
            states = state_numbers(observations, run) if self.states else actions * 0
            for count, seen in zip(counts, (actions, states, (states * choices + actions) % TABLE), strict=True):
                count += seen.bincount(minlength=len(count))
        self._actions, self._visits, self._pairs = (run.total(count).to(run.device) for count in counts)
        often = (self._visits >= _VISITS_AN_ACTION * choices).nonzero()[:, 0]
        judged = self._visits[often].sum() / self._visits.sum()
        self.judge_most_steps = self.states is not None and bool(judged >= _COUNTED_SHARE)
        # Unless the logs lack something at every step, only a well-filled one can.
        anywhere = bool((self._actions == 0).any() or (self.states and self._absent(often).any()))
        steps = [step for step, size in enumerate(run.sizes()) if anywhere or size >= _VISITS_AN_ACTION * choices]
        gaps = run.total(torch.stack([self.never_taken(run[step]).sum() for step in steps])).tolist() if steps else []
        self.steps_with_gaps = [step for step, count in zip(steps, gaps, strict=True) if count]

    def never_taken(self, level: Level) -> Tensor:
        """[m or 1, actions]."""
        choices, taken = self._kinds.count, self._kinds.index(level.actions)
        here = level.total(torch.zeros_like(self._actions).index_add_(0, taken, torch.ones_like(taken)))
        lacking = ((here if level.size >= _VISITS_AN_ACTION * choices else self._actions) == 0)[None]
        if self.states is None:
            return lacking
        states = state_numbers(level.observations, level.run)
        return lacking | (self._absent(states) & (self._visits[states, None] >= _VISITS_AN_ACTION * choices))

    def _absent(self, states: Tensor) -> Tensor:
        """[B, actions]."""
        choices = self._kinds.count
        return self._pairs[(states[:, None] * choices + torch.arange(choices, device=states.device)) % TABLE] == 0
