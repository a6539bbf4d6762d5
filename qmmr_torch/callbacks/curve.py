"""The estimates of one agent as it trains."""

import math
import warnings

from qmmr_torch.errors import InputError
from qmmr_torch.fitting import Fitted
from qmmr_torch.policies.randomness import rewound
from qmmr_torch.results.result import Result

METRICS = ("estimate", "low", "high", "reliable")


class Curve:
    """Evaluates on one `Fitted`, and puts back the random state of torch, NumPy and Python afterwards.

    Attributes:
        history: for each evaluation, its `step`, the `estimate`, the interval's `low` and `high`, and `reliable`.
        result: the latest evaluation in full, or None if it failed. Earlier ones hold weights, and are not kept.
    """

    def __init__(self, fitted: Fitted) -> None:
        if not isinstance(fitted, Fitted):
            raise InputError(f"A callback needs the result of qmmr_torch.fit(episodes), not a {type(fitted).__name__}.")
        self.fitted = fitted
        self.history: list[dict[str, float]] = []
        self.result: Result | None = None

    def add(self, policy: object, step: int) -> dict[str, float]:
        """The metrics of `policy`. Only the first evaluation raises: a later failure must not cost the training."""
        try:
            with rewound():
                self.result = result = self.fitted.evaluate(policy)
            values = (result.estimate, *result.interval, result.reliable)
        except InputError as error:
            if not self.history:
                raise
            warnings.warn(f"The agent cannot be evaluated after {step:,} training steps. {error}", stacklevel=2)
            self.result, values = None, (math.nan, math.nan, math.nan, False)
        metrics = dict(zip(METRICS, map(float, values), strict=True))
        self.history.append({"step": step, **metrics})
        return metrics
