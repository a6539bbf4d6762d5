"""Rank several policies on one dataset."""

from collections.abc import Mapping
from typing import Any

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.estimator.request import Request
from qmmr_torch.fitting import Fitted
from qmmr_torch.results.result import Comparison


def compare(episodes: Episodes, policies: Mapping[str, object], **settings: Any) -> Comparison:
    """Evaluate named policies, with any of `evaluate`'s settings, and give paired intervals for their differences.

    What does not depend on a policy is learned once, and each result is the one that `evaluate` gives.
    """
    return Fitted(episodes, Request(**settings)).compare(policies)
