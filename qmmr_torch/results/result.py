"""What an evaluation found, with the methods that print, store and draw it."""

import math
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from qmmr_torch.data.arrays import as_column
from qmmr_torch.data.checks import check_finite
from qmmr_torch.errors import InputError
from qmmr_torch.results import pairing, storage, what_if
from qmmr_torch.results.comparison_summary import comparison_summary
from qmmr_torch.results.decisions import Sensitivity
from qmmr_torch.results.findings import Difference as Difference
from qmmr_torch.results.findings import Findings, Ranked
from qmmr_torch.results.migrations import by_bonferroni
from qmmr_torch.results.rounding import rounded, span
from qmmr_torch.results.summary import result_summary
from qmmr_torch.results.typesetting import as_html, as_text, for_terminal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAME_SUM = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    """One policy's value, how sure it is, and the weights behind it. Tensors are on the CPU; steps count from 0.

    Attributes:
        estimate: the target's expected return over `horizon` steps.
        interval: (low, high) at `confidence`, allowing for noise and bias: the one to use in practice.
        reliable: whether the logs support an answer; false exactly when there are `warnings`.
        warnings: each cause of doubt, the steps concerned, and what to try.
        notes: facts that are no cause for doubt, such as why there is no bound.
        bound, tight_bound: Theorem 1's bound on the error and a tighter one; infinite where the theorem does not apply.
        standard_error: the noise in `estimate`.
        bias: a critic's estimate of `estimate` minus the truth. The interval reaches past it.
        behavior_value, behavior_interval: the logging policy's value over the same steps, and under the same
            assumptions about drop-out; NaN if the logs end too early to tell.
        gain_interval: paired interval for `estimate - behavior_value`.
        relative_gain: the gain as a share of the size of `behavior_value`; None if that may be near 0.
        outcome, minimize: the name of the reward's column, and whether lower is better. Numbers keep their sign.
        dropped_out: how many episodes were cut off early, with their future unknown.
        by, groups: a column, and for each of its values at an episode's start the value and the gain in that group.
        groups_p_value: of the test that the gain is the same in all reliable groups.
        running_total: the sum of the rewards by step, for both policies and for the gain, each with a band.
        balance: for each column, the standardized gap to the target `before` and `after` weighting.
        shortfalls: where the target often goes and the logs seldom did, by column and action.
        weights: [horizon, episodes], 0 once an episode has ended: estimate = Σ_h discount^h · mean(weights[h] · r_h).
            With `stationary`, row t holds the total weight of each episode's logged step t, discount included, and
            there are more rows if the logs are longer than the horizon.
        matching_loss, second_moment: [horizon], the paper's L_h and ‖w_h‖_n.
        matching_noise: [horizon], the loss that sampling noise alone would give. Both are in units of return.
        effective_sample_size: [horizon], (Σw)² / Σw².
        leverage: [horizon], max |w_h|: the most that one episode counts at that level.
        unsupported: [horizon], the target's probability of being at a step and taking an action that the logs lack.
        logged_rewards, reweighted_rewards: [horizon], the logging and the target policy's mean reward, undiscounted.
        influence: [episodes], about how far `estimate` would fall if that episode were left out.
        lengths: [episodes], the logged episodes' lengths.
        source_rows: as in `Episodes`.
        settings: plain JSON values: the discriminator, the solver, the seed, and what was chosen from the data.
        policy, logs: the target's name, and the short form of `Episodes.describe`.
        influential: the episodes with the greatest influence, each as its index and its name in the source.
        signals: by name, each with `estimate`, `interval` and `reliable`.
        distribution: that of the return, if it was asked for.
        exposure, basis, gain_influence, signal_influence, sample_weights, clusters: what `sensitivity`, `episodes_for`
            and `a - b` work from.
    """

    def reweight(self, signal: Any) -> float:
        """The target's expected discounted sum of another reward or cost, from the same weights.

        `signal` has one value for each logged step, in the row order of the data as it was given. The answer is valid
        if the signal's Q-function is in the class that was matched. `interval` and `reliable` do not carry over:
        `evaluate(signals=...)` gives each signal its own.
        """
        lengths = self.lengths.numpy()
        values = by_step(signal, "signal", int(lengths.sum()), self.source_rows, len(lengths))
        offsets = lengths.cumsum() - lengths
        discount = 1.0 if self.stationary else self.discount  # pooled weights already hold it
        total = 0.0
        for step, weights in enumerate(self.weights.numpy(force=True)[: lengths.max()]):
            present = lengths > step
            total += discount**step * (weights[present].astype(np.float64) @ values[offsets[present] + step])
        found = float(total / len(lengths))
        if self.basis and self.basis.reweighted != self.estimate:  # the reward's sum is held within its limits
            return self.estimate if math.isclose(found, self.basis.reweighted, rel_tol=_SAME_SUM) else found
        return found

    def sensitivity(self, outcome: float = 0.05, action: float = 0.05) -> Sensitivity:
        """The intervals under a hidden confounder, and how strong one must be to undo the gain.

        Args:
            outcome: the share of the residual variance that it explains, at each step.
            action: the share of the weights' mean square that it would account for, if it were recorded.
        """
        return what_if.sensitivity(self, outcome, action)

    def episodes_for(self, half_width: float, *, gain: bool = False) -> int | None:
        """About how many episodes of the same kind make `interval`, or the `gain`'s, this narrow on average a side.

        None if more would not: where the target takes actions that the logs lack, or the doubt cannot be judged.
        """
        return what_if.episodes_for(self, half_width, gain)

    def __sub__(self, other: "Result") -> Difference:
        """The paired difference from another result on the same logs."""
        return pairing.subtract(self, other) if isinstance(other, Result) else NotImplemented

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json and weights.npz into `folder`, atomically and without pickle."""
        storage.save_result(self, folder)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Result":
        """Open a saved result, by its folder or its result.json."""
        return storage.load_result(path, Result)

    def plot(self) -> "dict[str, Figure]":
        """The report's charts by name, as matplotlib figures. A notebook shows them all."""
        from qmmr_torch.monitoring.plotting import plot  # charts lie above results, and matplotlib is slow to import

        return plot(self)

    def __str__(self) -> str:
        return as_text(result_summary(self))

    def __repr__(self) -> str:
        estimate, interval = rounded(self.estimate, self.interval), span(self.interval)
        return f"Result(estimate {estimate}, interval {interval}, {'reliable' if self.reliable else 'NOT reliable'})"

    def _repr_html_(self) -> str:
        return as_html(result_summary(self))


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Ranked):
    """Several policies on one dataset.

    Attributes:
        results: by name, the best estimate first.
        differences: for each ordered pair of names (a, b), a's value minus b's.
        joint: by name, intervals for the value and the gain that hold for all policies at once. `best` is the first.
    """

    results: dict[str, Result]

    def __post_init__(self) -> None:
        if self.results and not self.joint:
            for name, value in zip(("differences", "joint"), by_bonferroni(self), strict=True):
                object.__setattr__(self, name, value)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write comparison.json and comparison-weights.npz into `folder`, atomically and without pickle."""
        storage.save_comparison(self, folder)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Comparison":
        """Open a saved comparison, by its folder or its comparison.json."""
        return Comparison(*storage.load_comparison(path, Result))

    def plot(self) -> "dict[str, Figure]":
        """The report's charts by name, as matplotlib figures. A notebook shows them all."""
        from qmmr_torch.monitoring.plotting import plot  # charts lie above results, and matplotlib is slow to import

        return plot(self)

    def __str__(self) -> str:
        return as_text(comparison_summary(self))

    def __repr__(self) -> str:
        return for_terminal(f"Comparison({self.results!r})")

    def _repr_html_(self) -> str:
        return as_html(comparison_summary(self))


def by_step(signal: Any, name: str, steps: int, source_rows: Tensor | None, episodes: int = 0) -> np.ndarray:
    """A signal in the row order of the data as it was given -> float64 values in the episodes' order.

    It may also cover a last row of each of the `episodes` that is no step, such as the one in which it was lost.
    """
    values, rows = as_column(signal, name), np.arange(steps) if source_rows is None else source_rows.numpy()
    if source_rows is not None and max(steps, rows.max()) < len(values) <= steps + episodes:
        values = np.where(np.isin(np.arange(len(values)), rows), values, 0)
    elif len(values) == steps:
        rows = rows.argsort().argsort()  # a subset of episodes keeps the row numbers of the whole table
    else:
        raise InputError(f"{name} has {len(values):,} values, but needs one for each of {steps:,} steps.")
    check_finite(values, name, lambda row: f"row {row}")
    return values[rows].astype(np.float64)
