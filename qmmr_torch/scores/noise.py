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
class Design:
    """The `Sample` of one process, from what a stored result keeps of its logs."""

    count: int
    sample_weights: Tensor | None = None  # [episodes], with a mean of 1
    clusters: Tensor | None = None  # [episodes]

    @property
    def episodes(self) -> "Design":
        return self

    def start_weights(self) -> Tensor:
        if self.sample_weights is None:
            return torch.ones(self.count, 1, dtype=torch.float64, device="cpu")
        return self.sample_weights[:, None]

    def total(self, part: Tensor) -> Tensor:
        return part

    def cluster_totals(self, values: Tensor) -> Tensor:
        assert self.clusters is not None
        codes, numbers = self.clusters.unique(return_inverse=True)
        return values.new_zeros(len(codes), *values.shape[1:]).index_add(0, numbers, values)


@dataclass(frozen=True)
class Noise:
    """The noise in a mean of one term an episode."""

    deviations: Tensor  # [episodes], from the mean, divided by n
    standard_error: float
    freedom: float  # about how many units the standard error rests on
    units: int  # the independent ones: clusters if the logs have them, and else episodes
    skewness: float = 0.0  # of the mean, from −1 to 1

    @staticmethod
    def over(run: Sample, terms: Tensor) -> "Noise":
        """`terms` [episodes] include the sample weights. With clusters, this is the cluster-robust standard error."""
        shares = run.start_weights()[:, 0].to(terms.device) / run.count
        deviations = (terms - shares * run.total(terms.sum())) / run.count
        errors, clustered = unit_errors(run, deviations[:, None])[:, 0], run.episodes.clusters is not None
        units, total = (len(errors), lambda part: part) if clustered else (run.count, run.total)
        variance = float(total(errors.square().sum()))
        if units < 2 or not variance > 0:
            return Noise(deviations, math.inf if units < 2 else variance, units - 1, units)
        errors = errors / math.sqrt(variance)
        third, fourth = total(torch.stack([errors.pow(3).sum(), errors.pow(4).sum()])).tolist()
        # Satterthwaite's rule, which gives n − 1 for normal terms and few degrees of freedom for heavy tails.
        freedom = min(units - 1, 2 / max(fourth - 1 / units, 1e-300))
        return Noise(deviations, math.sqrt(variance), freedom, units, third)


def unit_errors(run: Sample, deviations: Tensor) -> Tensor:
    """[episodes, C] -> [units, C], whose squares sum to the means' variances. Every process gets all the clusters."""
    shares = run.start_weights()[:, :1].to(deviations.device) / run.count
    if run.episodes.clusters is not None:
        totals = run.cluster_totals(torch.cat([deviations, shares], 1))
        deviations, shares = totals[:, :-1], totals[:, -1:]
    # A unit pulls the mean toward itself by its share. For equal shares this is Bessel's correction.
    return deviations / (1 - shares).clamp(min=1e-12).sqrt()
