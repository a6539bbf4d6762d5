"""An evaluator for d3rlpy's `fit`. The library is not imported."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qmmr_torch.callbacks.curve import METRICS, Curve
from qmmr_torch.fitting import Fitted


class D3rlpyEvaluator(Curve):
    """Evaluates the greedy policy after each epoch: `algorithm.fit(..., evaluators=D3rlpyEvaluator(fitted).metrics)`.

    It is itself an evaluator that gives the estimate alone. It uses the logs of `fitted` and ignores the training's
    dataset. `history` keeps the numbers, and `result` is the latest `Result`.

    Args:
        fitted: from `qmmr_torch.fit`.
        name: what the names of the metrics start with.
    """

    def __init__(self, fitted: Fitted, *, name: str = "qmmr") -> None:
        super().__init__(fitted)
        self.name = name
        self._latest: tuple[int, int] | None = None

    def __call__(self, algo: Any, dataset: Any = None) -> float:
        estimate = self.add(algo, algo.grad_step)["estimate"]
        self._latest = id(algo), algo.grad_step
        return estimate

    @property
    def metrics(self) -> dict[str, Callable[..., float]]:
        """The evaluators `qmmr_estimate`, `qmmr_low`, `qmmr_high` and `qmmr_reliable`, which share one evaluation."""
        return {f"{self.name}_{key}": self if key == "estimate" else partial(self._read, key) for key in METRICS}

    def _read(self, key: str, algo: Any, dataset: Any = None) -> float:
        if self._latest != (id(algo), algo.grad_step):
            self(algo)
        return self.history[-1][key]
