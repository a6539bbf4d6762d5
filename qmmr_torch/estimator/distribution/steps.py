"""From weighted returns and a critic's correction of them to a proper CDF with intervals."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor
from torch.nn.functional import pad

from qmmr_torch.levels.levels import Levels
from qmmr_torch.results.result import Result
from qmmr_torch.results.risk import Distribution
from qmmr_torch.scores.interval import UNLIMITED, interval
from qmmr_torch.scores.noise import Noise
from qmmr_torch.tuned import risk as tuned


@dataclass(frozen=True)
class Cdf:
    """Distinct `returns` in ascending order, and the mass up to each. It falls where weights are negative."""

    returns: Tensor
    cumulative: Tensor

    @staticmethod
    def of(returns: Tensor, masses: Tensor, run: Levels | None = None) -> "Cdf":
        """With a `run`, over the returns of all its processes."""
        returns = returns + 0.0  # −0.0 has other bits
        distinct = returns.unique() if run is None else run.group.union(returns.view(torch.int64)).view(returns.dtype)
        distinct = distinct.sort().values
        sums = torch.zeros_like(distinct).index_put_((torch.searchsorted(distinct, returns),), masses, accumulate=True)
        return Cdf(distinct, (sums if run is None else run.total(sums)).cumsum(0))

    @property
    def masses(self) -> Tensor:
        return pad(self.cumulative, (1, 0)).diff()

    def proper(self) -> "Cdf":
        """Midway between the least rising function above this one and the greatest below it, from 0 to 1."""
        cumulative = (self.cumulative / self.cumulative[-1]).nan_to_num(0.0)
        middle = (cumulative.cummax(0).values + cumulative.flip(0).cummin(0).values.flip(0)) / 2
        return Cdf(self.returns, pad(middle[:-1].clamp(0, 1), (0, 1), value=1.0))

    def quantiles(self, shares: tuple[float, ...]) -> Tensor:
        """The distinct ones among them, of a proper CDF."""
        places = torch.searchsorted(self.cumulative, self.cumulative.new_tensor(shares))
        return self.returns[places.clamp(max=len(self.returns) - 1)].unique()

    def thinned(self) -> "Cdf":
        """A proper CDF in a bounded number of steps. Small ones merge at their mean, and large ones stay."""
        kept = self.masses > 0
        returns, masses, cumulative = self.returns[kept], self.masses[kept], self.cumulative[kept]
        if len(returns) <= tuned.KEPT_STEPS:
            return Cdf(returns, cumulative)
        slots, large = (cumulative * tuned.KEPT_STEPS).floor(), masses * tuned.KEPT_STEPS >= 1
        groups = pad((slots.diff() > 0) | large[:-1], (1, 0)).cumsum(0)
        sums = masses.new_zeros(int(groups[-1]) + 1, 2)
        moments, masses = sums.index_put_((groups,), torch.stack([masses * returns, masses], 1), accumulate=True).T
        return Cdf(moments / masses, masses.cumsum(0)).proper()


def tails(returns: Tensor, thresholds: Tensor, minimize: bool) -> Tensor:
    """[N, 2K]: whether each return is at most each threshold, and then by how much it is worse than it."""
    distances = thresholds - returns[:, None]
    return torch.cat([(distances >= 0).to(returns.dtype), (-distances if minimize else distances).clamp(min=0)], 1)


def thresholds_of(cdf: Cdf, minimize: bool) -> Tensor:
    """Of a proper CDF. They lie closest among the worst returns."""
    shares = tuned.THRESHOLD_SHARES
    return cdf.quantiles(tuple(max(1 - each, shares[0]) for each in shares) if minimize else shares)


@dataclass(frozen=True)
class Draft:
    """A first CDF, and a critic's view of the means of its `tails` at K `thresholds`.

    Attributes:
        corrections: [2K], what the critic would add to those means.
        noises: the noise in each corrected mean.
        deviations: [2K], standard deviations for the bias that the critic cannot see.
        shift: likewise for an error in all returns together.
        effective: how many episodes of the target it is worth, at most.
    """

    method: str
    cdf: Cdf
    thresholds: Tensor
    corrections: Tensor
    noises: list[Noise]
    deviations: Tensor
    shift: float
    effective: float
    warnings: list[str]


def corrected(draft: Draft) -> Cdf:
    """With as much of the correction as stands out from its noise."""
    first, thresholds, count = draft.cdf, draft.thresholds, len(draft.thresholds)
    corrections = draft.corrections[:count].nan_to_num(0.0, 0.0, 0.0)
    noise = sum(each.standard_error**2 for each in draft.noises[:count])
    corrections = corrections * (1 - noise / corrections.square().sum()).nan_to_num(0.0).clamp(min=0)
    return Cdf(first.returns, first.cumulative + _interpolated(first.returns, thresholds, corrections)).proper()


def finish(run: Levels, draft: Draft, logged: Cdf | None, result: Result) -> Distribution:
    """The intervals reach past all of the correction. `logged` is the logging policy's CDF, if it is known."""
    first, cdf, thresholds, count = draft.cdf, corrected(draft), draft.thresholds, len(draft.thresholds)
    biases = (cdf.masses - first.masses) @ tails(first.returns, thresholds, result.minimize) - draft.corrections
    widest = [1.0] * count + [run.value_range[1] - run.value_range[0]] * count
    margins = []
    for each, bias, deviation, most in zip(
        draft.noises, biases.tolist(), draft.deviations.tolist(), widest, strict=True
    ):
        low, high = interval(0.0, each, bias, deviation, result.confidence)
        margins.append((min(most, -low), min(most, high)))

    cdf, logged = cdf.thinned(), logged and logged.thinned()
    (least, most), (low, high) = result.settings["return_range"] or UNLIMITED, run.value_range
    return Distribution(
        returns=cdf.returns.clamp(least, most).tolist(),
        probabilities=cdf.cumulative.tolist(),
        logged_returns=logged.returns.tolist() if logged else [],
        logged_probabilities=logged.cumulative.tolist() if logged else [],
        reliable=result.reliable and not draft.warnings,
        warnings=[*result.warnings, *draft.warnings],
        method=draft.method,
        confidence=result.confidence,
        effective_episodes=draft.effective,
        thresholds=thresholds.tolist(),
        cdf_margins=margins[:count],
        shortfall_margins=margins[count:],
        shift=NormalDist().inv_cdf((1 + result.confidence) / 2) * draft.shift if math.isfinite(draft.shift) else 0.0,
        limits=(max(least, low), min(most, high)),
        minimize=result.minimize,
    )


def logged_returns(run: Levels) -> tuple[Tensor, Tensor]:
    """[episodes] each: the return, and whether it is complete, since the episode ended or reached the horizon."""
    logs = run.episodes
    complete = logs.terminated | (logs.lengths >= run.horizon)
    return logs.returns(run.horizon, run.discount).to(run.device), complete.to(run.device)


def _interpolated(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    after = torch.searchsorted(knots, at).clamp(max=len(knots) - 1)
    before = (after - 1).clamp(min=0)
    shares = ((at - knots[before]) / (knots[after] - knots[before])).nan_to_num(0.0).clamp(0, 1)
    return values[before].lerp(values[after], shares)
