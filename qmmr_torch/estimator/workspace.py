"""What the evaluations of one dataset share: the prepared states, and all that was learned from the logs alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qmmr_torch.checks.evidence.origin import Origin
from qmmr_torch.critics.coding import coded, needs_a_code
from qmmr_torch.critics.learning import Critics, Learner, Recipe
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.encoding.items import item_codes
from qmmr_torch.estimator.history import with_chosen_window
from qmmr_torch.estimator.request import AUTO, Request
from qmmr_torch.levels.levels import Levels
from qmmr_torch.models.protocol import Unusable
from qmmr_torch.networks.store import Arrays, Store
from qmmr_torch.networks.training import Trainer
from qmmr_torch.observers import Observer
from qmmr_torch.policies.tables import AsLogged

_KEPT_STATES = 3  # policies with different memories have different states


class Workspace:
    """`episodes` are the user's own. `networks` holds those that were trained for all policies, by name."""

    def __init__(self, episodes: Episodes, request: Request) -> None:
        self.episodes, self.networks = episodes, dict[str, Arrays]()
        self._recoded = request.checked(episodes)
        self._shared: dict[Episodes, dict[Any, Any]] = {}
        self._lasting: dict[int, Episodes] = {}  # by the window's length
        self._trained_on: dict[str, Episodes] = {}  # by the network's name
        self._unwindowed: Levels | None = None

    def levels(self, request: Request, policy: object) -> Levels:
        if request.history == AUTO:
            return with_chosen_window(
                self._plain(request), partial(self._windowed, request, policy), request.stationary
            )
        return self._windowed(request, policy, int(request.history))

    def _windowed(self, request: Request, policy: object, window: int) -> Levels:
        run = self._sharing(replace(request, history=window).levels(self._recoded, policy), window)
        if window:
            Origin(self._plain(request), window).attach(run)
        return run

    def _plain(self, request: Request) -> Levels:
        if self._unwindowed is None:
            self._unwindowed = self._sharing(replace(request, history=0).levels(self._recoded, AsLogged()), 0)
        return self._unwindowed

    def _sharing(self, run: Levels, window: int) -> Levels:
        """A memory's state and networks are dropped after a few others: an agent in training has ever new ones."""
        self._shared[run.episodes] = shared = self._shared.pop(run.episodes, {})
        if run.target.memory is None:
            self._lasting.setdefault(window, run.episodes)
        passing = [each for each in self._shared if all(each is not other for other in self._lasting.values())]
        for stale in passing[:-_KEPT_STATES]:
            del self._shared[stale]
        for name in [name for name, state in self._trained_on.items() if state not in self._shared]:
            del self._trained_on[name], self.networks[name]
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
        if small is not run:
            Origin.of(run).attach(small)
        # Networks on a policy's own code serve no other policy.
        shared = replace(trainer, policy=None) if small is run else trainer
        known = dict(self.networks)
        try:
            return small, _learner(request, neural, small).critics(small, shared, trainer)
        except Unusable as error:
            return small, str(error)
        finally:
            self._trained_on |= {
                name: run.episodes for name, own in self.networks.items() if own is not known.get(name)
            }


def _learner(request: Request, neural: Neural, run: Levels) -> Learner:
    """A policy may have more actions than the logs show."""
    if (key := ("learner", run.action_space)) not in run.shared:
        features = None if neural.action_features is None else item_codes(run, neural.action_features)
        run.shared[key] = Learner(replace(run, _kept={}), Recipe(float(request.effort), **neural.recipe), features)
    return run.shared[key]
