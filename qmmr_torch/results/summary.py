"""A result in plain words: what the policy is worth, how sure that is, how it compares, and whether to rely on it."""

import math
from collections.abc import Mapping

from qmmr_torch.results.decision_summary import assumption, dropped_out, group_blocks, relative_gain
from qmmr_torch.results.findings import Findings
from qmmr_torch.results.risk import cells, distribution_table
from qmmr_torch.results.rounding import EXACT_DIGITS, counted, digits, percent, rounded, span, with_span
from qmmr_torch.results.typesetting import Block, Bullets, Facts, Section, Table
from qmmr_torch.results.wording import against_logging_policy, aim, logging_policy, only_rounding, quantity

THEOREM = "Theorem 1"


def result_summary(result: Findings) -> list[Block]:
    """What was evaluated on what, the answers, the causes of doubt, and last the notes and the folded theory."""
    verdict = "yes. No check found cause for doubt." if result.reliable else "NO. The interval may miss the true value."
    answers = [
        ("Estimated value", f"{rounded(result.estimate, result.interval)}, the {quantity(result)}{aim(result)}"),
        (f"{percent(result.confidence)} interval", f"{span(result.interval)}, from {logged(result)}"),
        ("Logging policy", _against_logging_policy(result)),
        ("Reliable", verdict),
        relative_gain(result),
        dropped_out(result),
        assumption(result, result.gain_interval),
    ]
    return [
        Facts([("Policy", result.policy), ("Logs", result.logs)], "subject"),
        Facts(answers),
        Bullets("Warnings", all_warnings(result), "warnings"),
        *group_blocks(result),
        signals_table({"target": result}),
        *([distribution_table(result.distribution)] if result.distribution else []),
        Bullets("Notes", plain_notes(result)),
        theory_section(theory_notes(result)),
    ]


def all_warnings(result: Findings) -> list[str]:
    """The result's own, and then those that concern only its distribution, a signal or a group."""
    spread = result.distribution.warnings[len(result.warnings) :] if result.distribution else []
    signals = [f"Signal {name}: {text}" for name, each in result.signals.items() for text in each.warnings]
    groups = [f"Group {label}: {text}" for label, each in result.groups.items() for text in each.warnings]
    return [*result.warnings, *(f"Distribution: {text}" for text in spread), *signals, *groups]


def plain_notes(result: Findings) -> list[str]:
    return [note for note in result.notes if THEOREM not in note]


def theory_notes(result: Findings) -> list[str]:
    """The bound, or the result's own notes on why there is none."""
    notes = [note for note in result.notes if THEOREM in note]
    if not math.isfinite(result.bound):
        return notes
    tighter = f" ({digits(result.tight_bound)} in its tighter form)" if result.tight_bound < result.bound else ""
    rewards = "" if result.settings.get("reward_range") else " and no reward lies outside the logged range"
    return [
        *notes,
        f"{THEOREM}'s worst-case bound on the error is {digits(result.bound)}{tighter}, if the discriminator's class "
        f"holds the target's Q-function{rewards}.",
    ]


def theory_section(notes: list[str]) -> Section:
    return Section("The worst-case bound", [Bullets("From the paper", notes)], folded=True)


def signals_table(results: Mapping[str, Findings]) -> Table:
    first, rows = next(iter(results.values())), []
    for name in first.signals:
        for policy, result in results.items():
            signal = result.signals[name]
            ends = None if math.isnan(signal.gain_interval[0]) else signal.gain_interval
            change = with_span(signal.estimate - signal.behavior_value, ends)
            rows.append([name, policy, *cells(signal), with_span(signal.behavior_value, None), change])
    total = f"expected sum ({percent(first.confidence)} interval)"
    return Table("Other signals", ["signal", "policy", total, "reliable", "logging policy", "change"], rows)


def logged(result: Findings) -> str:
    return counted(result.episodes, "logged episode")


def _against_logging_policy(result: Findings) -> str:
    if math.isnan(result.estimate - result.behavior_value):
        return f"{logging_policy(result)}."
    same = only_rounding(result.gain_interval, result)
    value = digits(result.behavior_value, EXACT_DIGITS) if same else logging_policy(result)
    return f"{value}. {against_logging_policy(result, 'The target', result.gain_interval)}"
