"""What formats 1 and 2 did not store, worked out from what they did."""

import math
from dataclasses import replace

from qmmr_torch.results.decisions import Basis
from qmmr_torch.results.findings import Differences, Findings, Pick, Ranked
from qmmr_torch.scores.doubt import Doubt
from qmmr_torch.scores.interval import UNLIMITED, Interval, normal_quantile


def basis_of(result: Findings) -> Basis:
    """The stored one, or one that gives intervals as wide as the result's."""
    if result.basis is not None:
        return result.basis
    value, gain = (
        Doubt.behind(ends, result.standard_error if own else 0.0, len(result.lengths), result.confidence)
        for ends, own in ((result.interval, True), (result.gain_interval, False))
    )
    return Basis(value, gain, UNLIMITED, result.estimate, "")


def by_bonferroni(comparison: Ranked) -> tuple[Differences, dict[str, Pick]]:
    """Joint intervals from single ones alone."""
    confidence, count = comparison.first.confidence, len(comparison.results)

    def joint(estimate: float, ends: Interval, among: int) -> Interval:
        scale = normal_quantile(1 - (1 - confidence) / among) / normal_quantile(confidence)
        low, high = (estimate + scale * (end - estimate) for end in ends)
        return (low, high) if low <= high and among > 1 else ends

    differences = {}
    for pair, each in comparison.differences.items():
        low, high = joint(each.estimate, each.interval, max(math.comb(count, 2), 1))
        distinct = each.distinct and not low <= 0 <= high
        differences[pair] = replace(each, joint_interval=(low, high), jointly_distinct=distinct)
    picks = {
        name: Pick(
            each.estimate,
            joint(each.estimate, each.interval, count),
            each.reliable,
            name,
            joint(each.estimate - each.behavior_value, each.gain_interval, count),
        )
        for name, each in comparison.results.items()
    }
    return differences, picks
