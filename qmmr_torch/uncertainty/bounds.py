"""Theorem 1's bound on the error, and a tighter one under the same assumptions. docs/paper.md derives the second."""

import math

import torch
from torch import Tensor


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
