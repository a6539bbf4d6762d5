"""Fit once, and evaluate many policies."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.estimator.checkpoints import as_checkpointed, own_folder
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.running import computing, run_request, watched
from qmmr_torch.estimator.saving import load_fit, save_fit
from qmmr_torch.estimator.workspace import Workspace
from qmmr_torch.monitoring import default_observers
from qmmr_torch.policies.tables import AsLogged
from qmmr_torch.results.pairing import rank
from qmmr_torch.results.result import Comparison, Result

# What was learned depends on these.
_FIXED = (
    "horizon",
    "discount",
    "reward_range",
    "discriminator",
    "stationary",
    "history",
    "effort",
    "seed",
    "device",
    "distributed",
)


def fit(episodes: Episodes, **options: Any) -> "Fitted":
    """Learn all that does not depend on a policy, with any of `evaluate`'s options.

    Raises:
        InputError: if the logs or an option cannot be used.
    """
    return Fitted(episodes, Request(**options)).prepare()


class Fitted:
    """Logs with what was learned from them alone: the encoder, the model of the dynamics and the reward's regression.

    Make one with `fit` or `Fitted.load`. A policy with memory has a state of its own, whose model is learned when it is
    first evaluated, and so is the code for images.
    """

    def __init__(self, episodes: Episodes, request: Request) -> None:
        self._request, self._workspace, self._runs = request, Workspace(episodes, request), 0

    @property
    def episodes(self) -> Episodes:
        return self._workspace.episodes

    @property
    def options(self) -> dict[str, Any]:
        """All of `evaluate`'s, by name."""
        return {each.name: getattr(self._request, each.name) for each in fields(self._request)}

    def prepare(self) -> "Fitted":
        """Learn now, and not when the first policy is evaluated."""
        with computing():
            request, run = as_checkpointed(self._request, self._workspace.levels(self._request, AsLogged()))
            request.method(run)
            folder = None if request.checkpoint is None else own_folder(Path(request.checkpoint), run)
            with watched(request, run, [], default_observers) as observers:
                self._workspace.prepare(request, run, folder, observers)
        return self

    def evaluate(self, policy: object, **options: Any) -> Result:
        """As `qmmr_torch.evaluate`. `options` may change those that the fit does not depend on, such as `by`."""
        return run_request(self._workspace, self._with(options), {"": policy}, default_observers)[1][""]

    def compare(self, policies: Mapping[str, object], **options: Any) -> Comparison:
        """As `qmmr_torch.compare`, with `options` as in `evaluate`."""
        if not isinstance(policies, Mapping) or not policies or not all(isinstance(name, str) for name in policies):
            raise InputError('compare needs at least one policy, in a dict by name: {"name": policy, ...}.')
        run, results = run_request(self._workspace, self._with(options), dict(policies), default_observers)
        with computing():
            return Comparison(*rank(run, results))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write fit.json and fit.npz into `folder`, without pickle and without the episodes."""
        save_fit(folder, self.episodes, self._request, self._workspace.networks)

    @staticmethod
    def load(folder: str | os.PathLike[str], episodes: Episodes, **options: Any) -> "Fitted":
        """Open a saved fit of the same `episodes`. `options` replace its own; those that hold code must be given again.

        Raises:
            InputError: if the episodes are others, or the folder holds no fit.
        """
        options, networks = load_fit(folder, episodes, options)
        fitted = Fitted(episodes, Request(**options))
        fitted._workspace.networks.update(networks)
        return fitted

    def _with(self, options: dict[str, Any]) -> Request:
        request = replace(self._request, **options)
        if changed := [name for name in _FIXED if name in options and options[name] != getattr(self._request, name)]:
            raise InputError(
                f"The fit depends on {' and '.join(changed)}. Pass that to fit, and not to each evaluation."
            )
        self._runs += 1
        if request.checkpoint is None or "checkpoint" in options or self._runs == 1:
            return request
        return replace(request, checkpoint=Path(request.checkpoint) / f"evaluation-{self._runs}")
