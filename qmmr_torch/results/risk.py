"""What a run found beside the mean return: other signals, and the return's distribution, as plain data."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from qmmr_torch.errors import InputError
from qmmr_torch.results.rounding import percent, with_span
from qmmr_torch.results.typesetting import Block, Bullets, Facts, Table, as_html, as_text
from qmmr_torch.scores.doubt import Doubt

LEAST_IN_TAIL = 10  # effective episodes on either side of a quantile, for it to be reliable
SHOWN_QUANTILES, SHOWN_TAILS = (0.05, 0.25, 0.5, 0.75, 0.95), (0.05, 0.1, 0.25)
_ROUNDING = 1e-6  # rewards are often logged in float32, so their sums miss round numbers by this share


@dataclass(frozen=True)
class Statistic:
    """A number, its (low, high) interval at the run's confidence, and whether the logs support it."""

    estimate: float
    interval: tuple[float, float]
    reliable: bool


@dataclass(frozen=True)
class Signal(Statistic):
    """The target's expected discounted sum of another reward or cost.

    Attributes:
        estimate: what `Result.reweight` gives, less as much of its bias as stands out from the noise.
        interval: (low, high), allowing for noise and for the gaps that the weights leave in the signal's Q-function.
        reliable: false if the result is not reliable, or if the signal has `warnings` of its own.
        bias: a critic's estimate of `estimate` minus the truth. The interval reaches past it.
        behavior_value: the logging policy's sum; NaN if the logs end too early to tell.
        gain_interval: paired interval for `estimate - behavior_value`.
        doubt: what `interval` was made from.
    """

    warnings: list[str]
    bias: float
    behavior_value: float
    gain_interval: tuple[float, float] = (math.nan, math.nan)
    doubt: Doubt | None = field(default=None, repr=False)


@dataclass(frozen=True, repr=False)
class Distribution:
    """The distribution of the target's return. Each interval holds by itself, not for all arguments at once.

    Attributes:
        returns, probabilities: the steps of the estimated CDF, in ascending order.
        logged_returns, logged_probabilities: the logging policy's; empty if the logs end too early to tell.
        reliable: whether the logs support an answer; false exactly when there are `warnings`.
        method: "model" for corrected episodes of the learned model, or "weights" for reweighted logged returns.
        effective_episodes: how many episodes of the target the estimate is worth, at most.
        thresholds: the returns at which the intervals were computed.
        cdf_margins, shortfall_margins: at each threshold t, how far the interval reaches below and above the
            estimates of P(return ≤ t) and of E max(t − return, 0).
        shift: how far all returns together may be off.
        limits: the lowest and the highest possible return.
        minimize: the worst returns are then the highest, and the shortfall is E max(return − t, 0).
    """

    returns: list[float]
    probabilities: list[float]
    logged_returns: list[float]
    logged_probabilities: list[float]
    reliable: bool
    warnings: list[str]
    method: str
    confidence: float
    effective_episodes: float
    thresholds: list[float]
    cdf_margins: list[tuple[float, float]]
    shortfall_margins: list[tuple[float, float]]
    shift: float
    limits: tuple[float, float]
    minimize: bool = False

    def cdf(self, x: float) -> Statistic:
        """The chance of a return of at most `x`."""
        at = np.array([_number(x, "x")])
        low, high = self.band(at)
        return Statistic(float(self._cdf(at)[0]), (float(low[0]), float(high[0])), self.reliable)

    def quantile(self, p: float) -> Statistic:
        """The least return that a share `p` of the episodes do not exceed."""
        p, (returns, probabilities) = _share(p), self._steps
        low, high = self._band(returns)
        lowest = returns[(high >= p).argmax()] - self.shift if p > self._unseen else self.limits[0]
        highest = returns[(low >= p).argmax()] + self.shift if low[-1] >= p else self.limits[1]
        estimate = returns[(probabilities >= p - 1e-12).argmax()]
        return self._statistic(estimate, lowest, highest, min(p, 1 - p))

    def cvar(self, p: float) -> Statistic:
        """The conditional value at risk: the mean return of the worst share `p` of the episodes."""
        p, (returns, probabilities) = _share(p), self._steps
        # It is the largest t − E max(t − return, 0) / p over all t (Rockafellar and Uryasev), and so are its bounds.
        # Where high returns are the worst, all that holds for the returns' negatives.
        sign, gaps = -1 if self.minimize else 1, np.diff(returns)
        shortfalls = np.append(0.0, (probabilities[:-1] * gaps).cumsum())
        if self.minimize:
            shortfalls = np.append(((1 - probabilities[:-1]) * gaps)[::-1].cumsum()[::-1], 0.0)
        below, above = (np.interp(returns, self.thresholds, each) for each in np.transpose(self.shortfall_margins))
        cases = shortfalls, shortfalls + above, np.maximum(shortfalls - below, 0)
        estimate, worse, better = ((sign * returns - each / p).max() for each in cases)
        ends = estimate - math.hypot(estimate - worse, self.shift), estimate + math.hypot(better - estimate, self.shift)
        low, high = sorted(sign * end for end in ends)
        return self._statistic(sign * estimate, low, high, p)

    def band(self, returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends of `cdf`'s intervals, for an array of returns."""
        return self._band(returns - self.shift)[0], self._band(returns + self.shift)[1]

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.returns), np.array(self.probabilities)

    @property
    def _unseen(self) -> float:
        """The chance that an outcome may have, though no episode met it."""
        return -math.log(1 - self.confidence) / max(self.effective_episodes, 1.0)

    def _places(self, returns: np.ndarray) -> np.ndarray:
        """How many of the CDF's steps lie at or before each return."""
        return np.searchsorted(self._steps[0], returns + _ROUNDING * np.abs(returns).clip(max=1e300), "right")

    def _cdf(self, returns: np.ndarray) -> np.ndarray:
        return np.append(0.0, self._steps[1])[self._places(returns)]

    def _band(self, returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._ends
        return low[self._places(returns)], high[self._places(returns)]

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The band before the first step and at each. Between two thresholds, the wider margin counts."""
        (returns, probabilities), margins = self._steps, np.array(self.cdf_margins)
        before = np.searchsorted(self.thresholds, returns, "right") - 1
        sides = (
            margins[each.clip(0, len(margins) - 1)] for each in (before, np.searchsorted(self.thresholds, returns))
        )
        below, above = np.maximum(*sides).clip(min=self._unseen).T
        low, high = np.append(0.0, probabilities - below), np.append(self._unseen, probabilities + above)
        return np.minimum.accumulate(low[::-1])[::-1].clip(0, 1), np.maximum.accumulate(high).clip(0, 1)

    def _statistic(self, estimate: float, low: float, high: float, share: float) -> Statistic:
        low, high = np.clip([low, high], *self.limits)
        reliable = self.reliable and share * self.effective_episodes >= LEAST_IN_TAIL
        return Statistic(float(estimate), (float(min(low, estimate)), float(max(high, estimate))), reliable)

    def __str__(self) -> str:
        return as_text(_summary(self))

    def __repr__(self) -> str:
        median, tail = (with_span(each.estimate, each.interval) for each in (self.quantile(0.5), self.cvar(0.1)))
        return f"Distribution(median {median}, CVaR at 10% {tail}, {'reliable' if self.reliable else 'NOT reliable'})"

    def _repr_html_(self) -> str:
        return as_html(_summary(self))


def distribution_table(found: Distribution) -> Table:
    """A few quantiles and tail means, with the logging policy's beside them where they are known."""
    returns, shares = np.array(found.logged_returns), np.array(found.logged_probabilities)

    def row(label: str, target: Statistic, logged: float) -> list[str]:
        return [label, *cells(target), with_span(logged, None)]

    def logged_quantile(p: float) -> float:
        return returns[(shares >= p - 1e-12).argmax()] if len(returns) else math.nan

    def logged_cvar(p: float) -> float:
        worst = (shares - (1 - p)).clip(min=0) if found.minimize else shares.clip(max=p)
        return np.diff(worst, prepend=0.0) @ returns / p if len(returns) else math.nan

    rows = [row(f"mean of the worst {percent(p)} (CVaR)", found.cvar(p), logged_cvar(p)) for p in SHOWN_TAILS]
    rows += [row(f"{percent(p)} quantile", found.quantile(p), logged_quantile(p)) for p in SHOWN_QUANTILES]
    header = ["of the return", f"target ({percent(found.confidence)} interval)", "reliable", "logging policy"]
    return Table("The return's distribution", header, rows)


def cells(found: Statistic) -> list[str]:
    """The estimate with its interval, and the verdict."""
    return [with_span(found.estimate, found.interval), "yes" if found.reliable else "NO"]


def _summary(found: Distribution) -> list[Block]:
    verdict = "yes. No check found cause for doubt." if found.reliable else "NO. The intervals may miss the truth."
    return [distribution_table(found), Facts([("Reliable", verdict)]), Bullets("Warnings", found.warnings, "warnings")]


def _number(value: Any, name: str) -> float:
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if math.isnan(number):
        raise InputError(f"{name} must be one number, not {value!r:.60}.")
    return number


def _share(value: Any) -> float:
    if not 0 < (p := _number(value, "p")) <= 1:
        raise InputError(f"p must be a share above 0 and at most 1, such as 0.1 for the worst 10%, not {value!r}.")
    return p
