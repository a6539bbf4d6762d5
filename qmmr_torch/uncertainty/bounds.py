"""Theorem 1's bound on the error, and a tighter one under the same assumptions. docs/method.md derives the second."""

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
    """The same, with each level's own range of returns, and one martingale over all levels in place of their sum."""
    discounts = _discounts(matching_loss, discount)
    ranges = reward_span * discounts.flip(0).cumsum(0).flip(0)
    variance = (ranges[0].square() + (ranges * second_moment).square().sum()) / (4 * count)
    on_policy = (ranges[0].square() + ranges.square().sum()) / (4 * count)  # fixed in advance, as the mixture needs
    noise = ((variance + on_policy) * ((variance / on_policy).log1p() - 2 * log_failure)).sqrt().nan_to_num(0.0)
    return float(discounts @ matching_loss + noise)


def _discounts(curve: Tensor, discount: float) -> Tensor:
    return discount ** torch.arange(len(curve), dtype=curve.dtype, device=curve.device)
