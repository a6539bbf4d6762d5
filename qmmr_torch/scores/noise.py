"""The noise in a mean of one term an episode."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor


class Sample(Protocol):
    """How a run's episodes were drawn, and how to sum over its processes. `Levels` is one."""

    @property
    def count(self) -> int: ...

    @property
    def episodes(self) -> Any: ...

    def start_weights(self) -> Tensor: ...

    def total(self, part: Tensor) -> Tensor: ...

    def cluster_totals(self, values: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Noise:
    """The noise in a mean of one term an episode."""

    deviations: Tensor  # [episodes], from the mean, divided by n
    standard_error: float
    freedom: float  # about how many units the standard error rests on
    units: int  # the independent ones: clusters if the logs have them, and else episodes

    @staticmethod
    def over(run: Sample, terms: Tensor) -> "Noise":
        """`terms` [episodes] include the sample weights. With clusters, this is the cluster-robust standard error."""
        shares = run.start_weights()[:, 0].to(terms.device) / run.count
        deviations = (terms - shares * run.total(terms.sum())) / run.count
        sums, units, total = deviations, run.count, run.total
        if run.episodes.clusters is not None:
            sums, shares = run.cluster_totals(torch.stack([deviations, shares], 1)).unbind(1)
            units, total = len(sums), lambda part: part  # every process holds all the clusters
        # A unit pulls the mean toward itself by its share. For equal shares this is Bessel's correction.
        squares = sums.square() / (1 - shares).clamp(min=1e-12)
        variance = float(total(squares.sum()))
        if units < 2 or not variance > 0:
            return Noise(deviations, math.inf if units < 2 else variance, units - 1, units)
        # Satterthwaite's rule, which gives n − 1 for normal terms and few degrees of freedom for heavy tails.
        unevenness = float(total((squares / variance).square().sum())) - 1 / units
        return Noise(deviations, math.sqrt(variance), min(units - 1, 2 / max(unevenness, 1e-300)), units)
