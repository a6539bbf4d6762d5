"""Fit once, and evaluate many policies."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.discriminators.neural import Neural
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

# What was learned depends on the first. The others may change when a fit is loaded, but not from policy to policy.
LEARNED_WITH = ("horizon", "discount", "reward_range", "stationary", "history", "effort", "seed")
_FIXED = (*LEARNED_WITH, "discriminator", "device", "distributed")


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
            # An evaluation replaces the curves in its folder, so the fit's get one of their own.
            logs = request.log_dir if request.with_critics and not self._runs else None
            logs = Path(logs) / "fit" if isinstance(logs, str | os.PathLike) else logs
            with watched(replace(request, log_dir=logs), run, [""], default_observers) as observers:
                self._workspace.prepare(request, run, folder, observers)
                for observer in observers:
                    observer.finish({})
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
            InputError: if the episodes are others, the folder holds no fit, or an option that it depends on differs.
        """
        replaced = {name: value for name, value in options.items() if name not in LEARNED_WITH}
        stored, networks = load_fit(folder, episodes, replaced)
        _refuse_changes(stored, options, LEARNED_WITH)
        fitted = Fitted(episodes, Request(**stored | options))
        fitted._workspace.networks.update(networks)
        return fitted

    def _with(self, options: dict[str, Any]) -> Request:
        request = replace(self._request, **options)
        _refuse_changes(self.options, options, _FIXED)
        self._runs += 1
        if request.checkpoint is None or "checkpoint" in options or self._runs == 1:
            return request
        return replace(request, checkpoint=Path(request.checkpoint) / f"evaluation-{self._runs}")


def _refuse_changes(own: dict[str, Any], given: dict[str, Any], names: Sequence[str]) -> None:
    if changed := [name for name in names if name in given and name in own and _differ(given[name], own[name])]:
        raise InputError(f"The fit depends on {' and '.join(changed)}. To change that, fit again.")


def _differ(one: Any, other: Any) -> bool:
    """A stored tuple comes back as a list, and `Neural`'s own comparison skips its body and its action features."""
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) != len(other) or any(map(_differ, one, other))
    if isinstance(one, Neural) and isinstance(other, Neural):
        features = [each.action_features for each in (one, other)]
        alike = features[0] is features[1] or (all(each is not None for each in features) and torch.equal(*features))
        return one != other or one.body is not other.body or not alike
    return one is not other and one != other
