"""The arguments that all baselines share. A baseline itself is a function of a `Problem` and of its own options."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Protocol

import torch

from qmmr_torch.baselines.problem import Estimate, Problem
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.levels.devices import full_precision


class Baseline(Protocol):
    """An estimator as users call it. The settings mean what they do in `evaluate`."""

    def __call__(
        self,
        episodes: Episodes,
        policy: object,
        *,
        horizon: int | None = None,
        discount: float = 1.0,
        confidence: float = 0.95,
        seed: int = 0,
        device: str | torch.device = "auto",
        **options: Any,
    ) -> Estimate: ...


BASELINES: dict[str, Baseline] = {}

_SHARED = list(inspect.signature(Baseline.__call__).parameters.values())[1:-1]


def baseline(name: str) -> Callable[[Callable[..., Estimate]], Baseline]:
    """Make `method(problem, *, its options)` a `Baseline`, and list it in `BASELINES` under `name`."""

    def register(method: Callable[..., Estimate]) -> Baseline:
        BASELINES[name] = with_shared_arguments(method)
        return BASELINES[name]

    return register


def with_shared_arguments(method: Callable[..., Estimate]) -> Baseline:
    """The same, for an estimator that is not to be listed."""
    own = inspect.signature(method)
    signature = own.replace(parameters=[*_SHARED, *list(own.parameters.values())[1:]])

    @functools.wraps(method)
    def function(*arguments: Any, **keywords: Any) -> Estimate:
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        options = bound.arguments
        return solve(function, Problem(*[options.pop(each.name) for each in _SHARED]), **options)

    function.__signature__ = signature  # type: ignore[attr-defined]
    return function


def solve(function: Baseline, problem: Problem, **options: Any) -> Estimate:
    """Run a baseline on a problem that is already made, such as one that shares work with other problems."""
    with full_precision():
        return inspect.unwrap(function)(problem, **options)
