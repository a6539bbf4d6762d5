"""What the evaluations of one dataset share: the prepared states, and all that was learned from the logs alone."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qmmr_torch.critics.coding import coded, needs_a_code
from qmmr_torch.critics.learning import Critics, Learner, Recipe
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.encoding.items import item_codes
from qmmr_torch.estimator.request import Request
from qmmr_torch.levels.levels import Levels
from qmmr_torch.models.protocol import Unusable
from qmmr_torch.networks.store import Arrays, Store
from qmmr_torch.networks.training import Trainer
from qmmr_torch.observers import Observer

_KEPT_STATES = 3  # policies with different memories have different states


class Workspace:
    """`episodes` are the user's own. `networks` holds those that were trained for all policies, by name."""

    def __init__(self, episodes: Episodes, request: Request) -> None:
        self.episodes, self.networks = episodes, dict[str, Arrays]()
        self._recoded = request.checked(episodes)
        self._shared: dict[Episodes, dict[Any, Any]] = {}

    def levels(self, request: Request, policy: object) -> Levels:
        run = request.levels(self._recoded, policy)
        self._shared[run.episodes] = shared = self._shared.pop(run.episodes, {})
        for stale in list(self._shared)[1:-_KEPT_STATES]:
            del self._shared[stale]
        return replace(run, shared=shared)

    def trainer(self, run: Levels, folder: Path | None, observers: Sequence[Observer], policy: str | None) -> Trainer:
        return Trainer(run, Store(folder, self.networks), observers, policy)

    def prepare(self, request: Request, run: Levels, folder: Path | None, observers: Sequence[Observer]) -> None:
        """Learn now what does not depend on the policy."""
        if (neural := request.with_critics) and not needs_a_code(run, neural.body):
            _learner(request, neural, run).prepare(self.trainer(run, folder, observers, None))

    def critics(self, request: Request, run: Levels, trainer: Trainer) -> tuple[Levels, Critics | str | None]:
        """The levels for the critics to judge; and those, or why there are none, or None if none were asked for."""
        if not (neural := request.with_critics):
            asked = isinstance(request.discriminator, Neural) and request.discriminator.value_network
            return run, "only the default solver, with penalty='auto', may read later steps" if asked else None
        small = coded(run, neural.body, trainer, request.effort) if needs_a_code(run, neural.body) else run
        if needs_a_code(small, None):
            return run, "the logs are too small to test one"
        # Networks on a policy's own code serve no other policy.
        shared = replace(trainer, policy=None) if small is run else trainer
        try:
            return small, _learner(request, neural, small).critics(small, shared, trainer)
        except Unusable as error:
            return small, str(error)


def _learner(request: Request, neural: Neural, run: Levels) -> Learner:
    """A policy may have more actions than the logs show."""
    if (key := ("learner", run.action_space)) not in run.shared:
        features = None if neural.action_features is None else item_codes(run, neural.action_features)
        run.shared[key] = Learner(replace(run, _kept={}), Recipe(float(request.effort), **neural.recipe), features)
    return run.shared[key]
