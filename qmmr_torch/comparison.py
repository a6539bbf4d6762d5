"""Rank several policies on one dataset."""

import inspect
import math
from collections.abc import Mapping
from itertools import permutations
from typing import Any

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.running import run_request
from qmmr_torch.evaluation import evaluate
from qmmr_torch.levels.augmenting import prepared
from qmmr_torch.monitoring import default_observers
from qmmr_torch.results.result import Comparison
from qmmr_torch.uncertainty.assessment import difference


def compare(episodes: Episodes, policies: Mapping[str, object], **settings: Any) -> Comparison:
    """Evaluate named policies, with any of `evaluate`'s settings, and give paired intervals for their differences.

    Policies with discrete actions share one function class, and so its features and factorizations. Their estimates
    can therefore differ a little from those of `evaluate`. Each interval holds by itself, not for all pairs at once.
    """
    if not isinstance(policies, Mapping) or not policies or not all(isinstance(name, str) for name in policies):
        raise InputError('compare needs at least one policy, in a dict by name: {"name": policy, ...}.')
    arguments = inspect.signature(evaluate).bind(episodes, None, **settings)
    arguments.apply_defaults()
    request, found = Request(**arguments.kwargs), dict[str, Any]()
    by_state: dict[object, dict[str, object]] = {}
    for name, policy in policies.items():
        state = prepared(episodes, policy)[0] if isinstance(episodes, Episodes) and len(episodes) else None
        by_state.setdefault(state, {})[name] = policy
    for alike in by_state.values():
        run, assessed = run_request(request, episodes, alike, default_observers)
        found |= assessed
    estimates = {name: each.result.estimate for name, each in found.items()}
    ranking = sorted(found, key=lambda name: math.inf if math.isnan(estimates[name]) else -estimates[name])
    differences = {(one, other): difference(run, found[one], found[other]) for one, other in permutations(ranking, 2)}
    return Comparison({name: found[name].result for name in ranking}, differences)
