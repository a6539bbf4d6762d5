"""A result in plain words: what the policy is worth, how sure that is, how it compares, and whether to rely on it."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping

from qmmr_torch.data.description import counted
from qmmr_torch.results.findings import Findings, Ranked
from qmmr_torch.results.risk import cells, distribution_table
from qmmr_torch.results.rounding import EXACT_DIGITS, digits, percent, rounded, span, with_span
from qmmr_torch.results.typesetting import Block, Bullets, Facts, Table


def result_summary(result: Findings) -> list[Block]:
    """What was evaluated on what, the four answers, the causes of doubt, and last the notes."""
    verdict = "yes. No check found cause for doubt." if result.reliable else "NO. The interval may miss the true value."
    answers = [
        ("Estimated value", f"{rounded(result.estimate, result.interval)}, the {quantity(result)}"),
        (f"{percent(result.confidence)} interval", f"{span(result.interval)}, from {_logs(result)}"),
        ("Logging policy", _against_logging_policy(result)),
        ("Reliable", verdict),
    ]
    return [
        Facts([("Policy", result.policy), ("Logs", result.logs)], "subject"),
        Facts(answers),
        _signals({"target": result}),
        *([distribution_table(result.distribution)] if result.distribution else []),
        Bullets("Warnings", _warnings(result), "warnings"),
        Bullets("Notes", [*result.notes, *_bound(result)]),
    ]


def comparison_summary(comparison: Ranked) -> list[Block]:
    """The ranking, the differences between neighbors in it, the ties, and what each result adds."""
    first = comparison.first
    interval = f"{percent(first.confidence)} interval"
    header = ["rank", "policy", "value", interval, "gain over the logging policy", "reliable"]
    rows = [
        [
            str(rank),
            name,
            rounded(result.estimate, result.interval),
            span(result.interval),
            with_span(result.estimate - result.behavior_value, result.gain_interval),
            "yes" if result.reliable else "NO",
        ]
        for rank, (name, result) in enumerate(comparison.results.items(), 1)
    ]
    return [
        Facts([("Logs", first.logs)], "subject"),
        Table(f"Policies by {quantity(first)}, from {_logs(first)}", header, rows),
        Facts([("Logging policy", _logging_policy(first)), ("Best", _best(comparison))]),
        differences_table(comparison, "Paired differences between neighbors", itertools.pairwise(comparison.ranking)),
        Bullets("Cannot be told apart", _ties(comparison)),
        _signals(comparison.results),
        _tails(comparison),
        Bullets("Warnings", _attributed(comparison, _warnings), "warnings"),
        Bullets("Notes", _attributed(comparison, lambda result: result.notes)),
    ]


def differences_table(comparison: Ranked, title: str, pairs: Iterable[tuple[str, str]]) -> Table:
    """The first policy's value minus the second's, for each pair."""
    confidence = percent(comparison.first.confidence)
    rows = []
    for pair in pairs:
        difference = comparison.differences[pair]
        reliable = all(comparison.results[name].reliable for name in pair)
        apart = "yes" if difference.distinct else "no" if reliable else "no: a result is not reliable"
        numbers = [rounded(difference.estimate, difference.interval), span(difference.interval)]
        if _only_rounding(difference.interval, comparison.results[pair[0]]):
            numbers = ["0", "0 to 0"]
        rows.append([*pair, *numbers, apart])
    return Table(title, ["policy", "minus", "difference", f"{confidence} interval", "told apart"], rows)


def quantity(result: Findings) -> str:
    """What was estimated, as in "expected return over 100 steps"."""
    discount = "" if result.discount == 1 else f" at discount {result.discount:.12g}"
    if result.stationary and result.discount**result.horizon <= 10**-EXACT_DIGITS:
        return f"expected endless return{discount}"  # later steps would change no digit
    return f"expected return over {counted(result.horizon, 'step')}{discount}"


def logging_value(result: Findings) -> str:
    """With the digits of the gain over it, unless that interval is wide: the doubt is then about the target."""
    low, high = result.gain_interval
    narrow = high - low < 0.1 * abs(result.behavior_value)
    return rounded(result.behavior_value, result.gain_interval) if narrow else digits(result.behavior_value)


def _warnings(result: Findings) -> list[str]:
    """The result's own, and then those that concern only its distribution or a signal."""
    spread = result.distribution.warnings[len(result.warnings) :] if result.distribution else []
    signals = [f"Signal {name}: {text}" for name, each in result.signals.items() for text in each.warnings]
    return [*result.warnings, *(f"Distribution: {text}" for text in spread), *signals]


def _signals(results: Mapping[str, Findings]) -> Table:
    first = next(iter(results.values()))
    rows = [
        [name, policy, *cells(result.signals[name]), with_span(signal.behavior_value, None)]
        for name, signal in first.signals.items()
        for policy, result in results.items()
    ]
    header = ["signal", "policy", f"expected sum ({percent(first.confidence)} interval)", "reliable", "logging policy"]
    return Table("Other signals", header, rows)


def _tails(comparison: Ranked) -> Table:
    found = {name: each.distribution for name, each in comparison.results.items() if each.distribution}
    rows = [[name, *cells(each.cvar(0.1)), *cells(each.quantile(0.5))] for name, each in found.items()]
    header = ["policy", "mean of the worst 10% (CVaR)", "reliable", "median", "reliable"]
    return Table(f"The return's distribution, with {percent(comparison.first.confidence)} intervals", header, rows)


def _logs(result: Findings) -> str:
    # After a distributed run, `lengths` has only this process's episodes.
    return counted(result.settings.get("episodes", len(result.lengths)), "logged episode")


def _logging_policy(result: Findings) -> str:
    return logging_value(result) + (", because the logs end too early" if math.isnan(result.behavior_value) else "")


def _against_logging_policy(result: Findings) -> str:
    value, gain = _logging_policy(result), result.estimate - result.behavior_value
    low, high = result.gain_interval
    if math.isnan(gain):
        return f"{value}."
    verb, earns = ("is", "earns") if result.reliable else ("seems", "seems to earn")
    if _only_rounding(result.gain_interval, result):
        return f"{digits(result.behavior_value, EXACT_DIGITS)}. The target {earns} the same."
    if low > 0:
        return f"{value}. The target {verb} better, by {with_span(gain, (low, high))}."
    if high < 0:
        return f"{value}. The target {verb} worse, by {with_span(-gain, (-high, -low))}."
    return f"{value}. The target cannot be told apart from it: the gain is {with_span(gain, (low, high))}."


def _only_rounding(gap: tuple[float, float], result: Findings) -> bool:
    """Whether a difference from the result's estimate is as small as the errors of single precision."""
    return all(abs(end) <= 10**-EXACT_DIGITS * abs(result.estimate) < math.inf for end in gap)


def _bound(result: Findings) -> list[str]:
    """Nothing where the theorem does not apply: the result's own notes then say why."""
    if not math.isfinite(result.bound):
        return []
    tighter = f" ({digits(result.tight_bound)} in its tighter form)" if result.tight_bound < result.bound else ""
    rewards = "" if result.settings.get("reward_range") else " and no reward lies outside the logged range"
    advice = " Decide by the interval." if result.reliable else ""
    return [
        f"Theorem 1's worst-case bound on the error is {digits(result.bound)}{tighter}, if the discriminator's class "
        f"holds the target's Q-function{rewards}.{advice}"
    ]


def _best(comparison: Ranked) -> str:
    best, *others = comparison.ranking
    if not comparison.results[best].reliable:
        return f"unknown. {best} has the highest estimate, but it is not reliable."
    reliable = [name for name in others if comparison.results[name].reliable]
    if rivals := [name for name in reliable if not comparison.differences[best, name].distinct]:
        return f"{best} has the highest estimate, but cannot be told apart from {', '.join(rivals)}."
    if reliable != others:
        return f"{best}, among the policies whose results are reliable."
    return f"{best}, told apart from every other." if others else f"{best}, the only one."


def _ties(comparison: Ranked) -> list[str]:
    """A line for each policy, because being hard to tell apart does not carry over from one pair to the next."""
    names, lines = [name for name, result in comparison.results.items() if result.reliable], []
    for rank, name in enumerate(names, 1):
        if tied := [other for other in names[rank:] if not comparison.differences[name, other].distinct]:
            lines.append(f"{name} from {', '.join(tied)}")
    doubtful = [name for name in comparison.ranking if name not in names and comparison.differences]
    return lines + [f"{name} from any other, because its result is not reliable" for name in doubtful]


def _attributed(comparison: Ranked, sentences: Callable[[Findings], list[str]]) -> list[str]:
    """Each sentence once, after the names of the policies that it concerns unless it concerns them all."""
    owners: dict[str, list[str]] = {}
    for name, result in comparison.results.items():
        for sentence in sentences(result):
            owners.setdefault(sentence, []).append(name)
    return [
        sentence if names == comparison.ranking else f"{', '.join(names)}: {sentence}"
        for sentence, names in owners.items()
    ]
