"""Intervals that hold for several estimates at once, by the Gaussian multiplier bootstrap of their terms.

Normal multipliers on the terms give normal errors with the terms' covariance, so those are drawn directly. Only that
covariance travels between processes. The answer is the higher confidence at which to take each single interval.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import torch
from scipy.special import ndtri, stdtr
from torch import Tensor

from qmmr_torch.scores.noise import Sample, unit_errors
from qmmr_torch.scores.scores import Scores

DRAWS = 20_000


@dataclass(frozen=True)
class Joint:
    """The errors of C estimates, as `loadings` [C, K] on independent standard normal numbers."""

    loadings: Tensor

    @staticmethod
    def of(run: Sample, scores: Sequence[Scores]) -> "Joint":
        """Each one's doubt about its bias counts as independent of the others', which errs on the wide side."""
        deviations = torch.stack([each.noise.deviations.cpu().double() for each in scores], 1)
        errors = unit_errors(run, deviations.nan_to_num(0.0, 0.0, 0.0))
        covariance = errors.T @ errors
        covariance = covariance if run.episodes.clusters is not None else run.total(covariance)
        covariance = covariance + covariance.new_tensor([each.bias_deviation for each in scores]).square().diag()
        sizes = covariance.diagonal().sqrt().nan_to_num(0.0, 0.0)
        values, vectors = torch.linalg.eigh((covariance / sizes / sizes[:, None]).nan_to_num(0.0, 0.0, 0.0))
        # The symmetric root, since rounding can turn eigenvectors round and so change the draws.
        return Joint(sizes[:, None] * (vectors * values.clamp(min=0).sqrt()) @ vectors.T)

    def confidence(self, wanted: float) -> float:
        """At which all C intervals hold together with the `wanted` chance."""
        return _raised(wanted, self._largest([self.loadings]), len(self.loadings))

    def pair_confidence(self, wanted: float) -> float:
        """Likewise for the differences of all pairs."""
        return _raised(wanted, self._largest(self._pairs()), math.comb(len(self.loadings), 2))

    def pair_chance(self, deviations: float) -> float:
        """That noise alone puts some pair so many of its standard deviations apart."""
        alone = math.erfc(deviations / math.sqrt(2))
        drawn = float((1 + (self._largest(self._pairs()) >= deviations).sum()) / (1 + DRAWS))
        return min(max(drawn, alone), alone * math.comb(len(self.loadings), 2))

    def _pairs(self) -> Iterable[Tensor]:
        for place, own in enumerate(self.loadings[:-1]):
            gaps = self.loadings[place + 1 :] - own
            yield gaps * (gaps.norm(dim=1, keepdim=True) > 1e-6 * own.norm())  # twins differ by rounding alone

    def _largest(self, batches: Iterable[Tensor]) -> Tensor:
        """[DRAWS], the largest standardized error among those with these loadings."""
        generator = torch.Generator("cpu").manual_seed(0)
        draws = torch.randn(self.loadings.shape[1], DRAWS, generator=generator, dtype=torch.float32, device="cpu")
        largest = draws.new_zeros(DRAWS)
        for loadings in batches:
            directions = (loadings / loadings.norm(dim=1, keepdim=True)).nan_to_num(0.0).float()
            largest = largest.maximum((directions @ draws).abs().amax(0))
        return largest


def equality_p_value(run: Sample, scores: Sequence[Scores]) -> float:
    """The test that all have one true value, by the pair that lies furthest apart. NaN for fewer than two."""
    scores = [each for each in scores if math.isfinite(each.estimate) and math.isfinite(each.deviation)]
    if len(scores) < 2:
        return math.nan
    furthest = 0.0
    for one, other in combinations(scores, 2):
        gap = one.minus(other, run)
        sure = min(abs(gap.estimate), abs(gap.estimate - gap.bias)) - gap.left_out
        if sure > 1e-6 * max(abs(one.estimate), abs(other.estimate)):
            ratio = sure / gap.deviation if gap.deviation else math.inf
            furthest = max(furthest, -float(ndtri(stdtr(max(gap.noise.freedom, 1.0), -ratio))))
    return Joint.of(run, scores).pair_chance(furthest)


def _raised(wanted: float, largest: Tensor, count: int) -> float:
    """Between the confidence of one interval and Bonferroni's, which bound the draws' own noise."""
    drawn = math.erf(float(largest.quantile(wanted)) / math.sqrt(2))
    bonferroni = 1 - (1 - wanted) / max(count, 1)
    if (1 - wanted) * DRAWS < 20:  # too few draws lie beyond it
        return bonferroni
    return wanted if count < 2 else min(max(drawn, wanted), bonferroni)
