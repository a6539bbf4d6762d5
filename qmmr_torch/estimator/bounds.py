"""Theorem 1's bound on the error, and a tighter one under the same assumptions. docs/paper.md derives the second."""

import math

import torch
from torch import Tensor

from qmmr_torch.errors import advice
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.solvers.importance import ImportanceSampled


def bounds(sweep: Sweep) -> tuple[float, float]:
    """Both bounds for a sweep. Learned critics read later steps, so with them only the range of returns is certain."""
    if obstacle(sweep):
        return math.inf, math.inf
    run, trace, choice, estimate = sweep.run, sweep.trace, sweep.method.choice, sweep.scores.estimate
    span, norms = max(run.reward_range[1], 0.0) - min(run.reward_range[0], 0.0), trace.second_moment.cpu()
    log_failure = math.log(1 - sweep.request.confidence) - (choice.log_candidates if choice else 0.0)
    arguments = trace.matching_loss.cpu(), norms, run.count, span, run.discount, log_failure
    # Signed weights can magnify the later rewards, by at most their norm.
    tail = (
        sweep.method.left_out(run) * max(1.0, float(norms[choice.matched_levels - 1]))
        if choice and choice.matched_levels
        else 0.0
    )
    certain = max(estimate - run.value_range[0], run.value_range[1] - estimate) if sweep.critics or sweep.held else 0.0
    return max(theorem_bound(*arguments) + tail, certain), max(tight_bound(*arguments) + tail, certain)


def obstacle(sweep: Sweep) -> str | None:
    """Why Theorem 1 does not apply to these logs and levels, if it does not."""
    run = sweep.run
    if run.pooled:
        pooling = advice(stationary=True)
        return f"{pooling}, whose weights depend on later steps; it assumes dynamics that do not depend on time"
    if isinstance(sweep.method.solver, ImportanceSampled):
        return "the importance-sampled target, whose own noise it leaves out"
    if run.unstarted:
        return "episodes lost before their first step, where the target has no row; they were taken to be like the rest"
    if any(map(run.loses_states, range(len(run)))):
        return "episodes cut before the horizon in an unknown state, whose weight went to similar episodes that went on"
    if run.effective_count < run.count * (1 - 1e-9):
        return "sample weights, which may depend on an episode's outcome"
    if run.episodes.clusters is not None and len(run.cluster_totals(run.start_weights())) < run.count:
        return "clusters, whose episodes are not independent; the interval allows for them"
    return None


def theorem_bound(
    matching_loss: Tensor, second_moment: Tensor, count: int, reward_span: float, discount: float, log_failure: float
) -> float:
    """Σ_h L_h + Σ_{h=0..H} ‖w_h‖_n · Vmax · √(2 log(2(H + 1) / δ) / n), with ‖w_0‖_n = 1 and `log_failure` = log δ.

    It holds for any weights that depend on nothing after their own pair. `reward_span` is the width of the smallest
    interval that holds 0 and every possible reward. With a discount, each level's terms are discounted.
    """
    discounts = _discounts(matching_loss, discount)
    rate = math.sqrt(2 * (math.log(2 * (len(discounts) + 1)) - log_failure) / count)
    noise = (1 + discounts @ second_moment) * reward_span * discounts.sum() * rate
    return float(discounts @ matching_loss + noise)


def tight_bound(
    matching_loss: Tensor, second_moment: Tensor, count: int, reward_span: float, discount: float, log_failure: float
) -> float:
    """The same, with each level's own range of returns V_h, and one martingale over all levels in place of their sum.

    Σ_h L_h + Vmax · √(m (log m + 2 log(1 / δ)) / 4n), where m = 2 + Σ_h (‖w_h‖_n · V_h / Vmax)².
    """
    discounts = _discounts(matching_loss, discount)
    shares = discounts.flip(0).cumsum(0).flip(0) / discounts.sum()
    # In units of the first state's variance: its own 1, the mixing variance's 1, and the levels'.
    variance = 2 + (shares * second_moment).square().sum()
    noise = reward_span * discounts.sum() * (variance * (variance.log() - 2 * log_failure) / (4 * count)).sqrt()
    return float(discounts @ matching_loss + noise)


def _discounts(curve: Tensor, discount: float) -> Tensor:
    return discount ** torch.arange(len(curve), dtype=curve.dtype, device=curve.device)
