"""Results on the same logs against each other: paired differences, the ranking, and intervals for all at once."""

import math
from collections.abc import Mapping
from itertools import combinations, permutations
from typing import TypeVar

import torch

from qmmr_torch.errors import InputError
from qmmr_torch.results.findings import Difference, Differences, Findings, Pick
from qmmr_torch.results.migrations import basis_of
from qmmr_torch.results.risk import Statistic
from qmmr_torch.scores.interval import gap_limits, hull
from qmmr_torch.scores.joint import Joint
from qmmr_torch.scores.noise import Design, Noise, Sample
from qmmr_torch.scores.scores import Scores, weights_apart

Kind = TypeVar("Kind", bound=Findings)


def subtract(one: Findings, other: Findings) -> Difference:
    """From the two results alone, which may have been saved and loaded."""
    for name in ("horizon", "discount", "confidence"):
        if (first := getattr(one, name)) != (second := getattr(other, name)):
            raise InputError(f"The results have a {name} of {first} and of {second}. Evaluate both with the same.")
    if any(each.settings.get("processes", 1) > 1 for each in (one, other)):
        raise InputError("A result of several processes holds only one's episodes. Use compare for their difference.")
    if one.basis and other.basis:
        same = one.basis.logs == other.basis.logs
    else:
        own, others = (each.logged_rewards.double() for each in (one, other))
        same = torch.equal(one.lengths, other.lengths) and torch.allclose(own, others, equal_nan=True)
    if not same:
        raise InputError(
            "The results come from different logs, or from the same episodes in another order, so they cannot be "
            "paired. Evaluate both policies on one set of episodes."
        )
    return _difference(_design(one if one.basis else other), one, other, one.confidence)


def rank(run: Sample, results: Mapping[str, Kind]) -> tuple[dict[str, Kind], Differences, dict[str, Pick]]:
    """The fields of a `Comparison` of results that were all made on `run`."""
    first = next(iter(results.values()))
    signed = {name: each.estimate * (1 if first.minimize else -1) for name, each in results.items()}
    ranked = {name: results[name] for name in sorted(signed, key=lambda name: _last_if_unknown(signed[name]))}
    values, gains = ([scores(each) for each in ranked.values()] for scores in (_value, _gain))
    joint = Joint.of(run, values)
    for_pairs, for_values = joint.pair_confidence(first.confidence), joint.confidence(first.confidence)
    for_gains = Joint.of(run, gains).confidence(first.confidence)
    found = {(a, b): _difference(run, ranked[a], ranked[b], for_pairs) for a, b in combinations(ranked, 2)}
    differences = {(a, b): found.get((a, b)) or -found[b, a] for a, b in permutations(ranked, 2)}
    picks = {}
    for (name, result), value, gain in zip(ranked.items(), values, gains, strict=True):
        limits = basis_of(result).limits
        interval = hull(result.interval, value.interval(for_values, limits))
        gain_interval = hull(result.gain_interval, gain.interval(for_gains, gap_limits(limits, limits)))
        picks[name] = Pick(result.estimate, interval, result.reliable, name, gain_interval)
    return ranked, differences, picks


def _difference(run: Sample, one: Findings, other: Findings, joint_confidence: float) -> Difference:
    apart = weights_apart(run, one.weights, other.weights, one.lengths)
    gap = _value(one).minus(_value(other), run, apart)
    limits = gap_limits(basis_of(one).limits, basis_of(other).limits)
    alone, joint = (gap.interval(each, limits) for each in (one.confidence, joint_confidence))
    reliable, theirs, signals = one.reliable and other.reliable, _signals(other), {}
    for name, own in _signals(one).items():
        if name in theirs:
            between = own.minus(theirs[name], run, apart)
            sure = one.signals[name].reliable and other.signals[name].reliable
            signals[name] = Statistic(between.estimate, between.interval(one.confidence), sure)
    distinct, jointly = (reliable and not low <= 0 <= high for low, high in (alone, joint))
    return Difference(gap.estimate, alone, distinct, joint, jointly, signals)


def _value(result: Findings) -> Scores:
    return basis_of(result).value.scores(result.estimate, result.influence)


def _gain(result: Findings) -> Scores:
    terms = result.influence if result.gain_influence is None else result.gain_influence
    return basis_of(result).gain.scores(result.estimate - result.behavior_value, terms)


def _signals(result: Findings) -> dict[str, Scores]:
    if result.signal_influence is None:
        return {}
    pairs = zip(result.signals.items(), result.signal_influence, strict=True)
    return {name: each.doubt.scores(each.estimate, terms) for (name, each), terms in pairs if each.doubt}


def _design(result: Findings) -> Design:
    design = Design(len(result.lengths), result.sample_weights, result.clusters)
    plain = Noise.over(design, result.influence * design.count).standard_error
    if result.basis is None and not math.isclose(plain, result.standard_error, rel_tol=0.01):
        raise InputError("These results were stored without their logs' clusters. Evaluate one of the policies again.")
    return design


def _last_if_unknown(value: float) -> float:
    return math.inf if math.isnan(value) else value
