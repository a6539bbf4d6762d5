"""A comparison in plain words. It speaks from the joint intervals, so that trying many policies finds nothing false."""

import itertools
import math
from collections.abc import Callable, Iterable

from qmmr_torch.results.decision_summary import assumption, dropped_out, group_blocks
from qmmr_torch.results.findings import Findings, Ranked
from qmmr_torch.results.risk import cells
from qmmr_torch.results.rounding import percent, rounded, span, with_span
from qmmr_torch.results.summary import all_warnings, logged, plain_notes, signals_table, theory_notes, theory_section
from qmmr_torch.results.typesetting import Block, Bullets, Facts, Table
from qmmr_torch.results.wording import (
    against_logging_policy,
    aim,
    gain_word,
    logging_policy,
    only_rounding,
    quantity,
    yes_or_no,
)

MOST_NAMED = 5


def comparison_summary(comparison: Ranked) -> list[Block]:
    """The ranking, the winner, the differences between neighbors, the ties, and what each result adds."""
    first, neighbors = comparison.first, list(itertools.pairwise(comparison.ranking))
    answers = [
        ("Logging policy", logging_policy(first)),
        ("Best", _best(comparison)),
        dropped_out(first),
        assumption(first, comparison.best.gain_interval, "the best policy's"),
    ]
    return [
        Facts([("Logs", first.logs)], "subject"),
        _ranking(comparison),
        Facts(answers),
        Bullets("Warnings", _attributed(comparison, all_warnings), "warnings"),
        differences_table(comparison, "Paired differences between neighbors", neighbors),
        Bullets("Cannot be told apart", _ties(comparison)),
        *group_blocks(first, f", for {comparison.best.name}"),
        signals_table(comparison.results),
        signal_differences_table(comparison, neighbors),
        _tails(comparison),
        Bullets("Notes", _attributed(comparison, plain_notes)),
        theory_section(_attributed(comparison, theory_notes)),
    ]


def differences_table(comparison: Ranked, title: str, pairs: Iterable[tuple[str, str]]) -> Table:
    """The first policy's value minus the second's, for each pair."""
    rows = []
    for pair in pairs:
        difference = comparison.differences[pair]
        reliable = all(comparison.results[name].reliable for name in pair)
        apart = "yes" if difference.jointly_distinct else "no" if reliable else "no: a result is not reliable"
        numbers = [rounded(difference.estimate, difference.joint_interval), span(difference.joint_interval)]
        if only_rounding(difference.joint_interval, comparison.results[pair[0]]):
            numbers = ["0", "0 to 0"]
        rows.append([*pair, *numbers, apart])
    return Table(title, ["policy", "minus", "difference", _joint(comparison), "told apart"], rows)


def signal_differences_table(comparison: Ranked, pairs: Iterable[tuple[str, str]]) -> Table:
    rows = [
        [name, *pair, *cells(each)] for pair in pairs for name, each in comparison.differences[pair].signals.items()
    ]
    header = ["signal", "policy", "minus", f"difference ({percent(comparison.first.confidence)} interval)", "reliable"]
    return Table("Paired differences in the signals", header, sorted(rows, key=lambda row: row[0]))


def _joint(comparison: Ranked) -> str:
    return f"joint {percent(comparison.first.confidence)} interval"


def _ranking(comparison: Ranked) -> Table:
    first, rows = comparison.first, []
    for rank, (name, result) in enumerate(comparison.results.items(), 1):
        pick = comparison.joint[name]
        gain = with_span(result.estimate - result.behavior_value, pick.gain_interval)
        value = rounded(result.estimate, pick.interval)
        rows.append([str(rank), name, value, span(pick.interval), gain, yes_or_no(result.reliable)])
    gain = f"{gain_word(first)} {'from' if first.minimize else 'over'} the logging policy"
    header = ["rank", "policy", "value", _joint(comparison), gain, "reliable"]
    return Table(f"Policies by {quantity(first)}{aim(first)}, from {logged(first)}", header, rows)


def _best(comparison: Ranked) -> str:
    (best, *others), first = comparison.ranking, comparison.first
    leads = f"{best} has the {'lowest' if first.minimize else 'highest'} estimate"
    if not first.reliable:
        return f"unknown. {leads}, but it is not reliable."
    reliable = [name for name in others if comparison.results[name].reliable]
    if rivals := [name for name in reliable if not comparison.differences[best, name].jointly_distinct]:
        text = f"{leads}, but cannot be told apart from {_listed(rivals)}."
    elif reliable != others:
        text = f"{best}, among the policies whose results are reliable."
    else:
        text = f"{best}, told apart from every other." if others else f"{best}, the only one."
    if math.isnan(first.behavior_value):
        return text
    subject = f"Allowing for the choice among {len(comparison.results)}, it" if others else "It"
    return f"{text} {against_logging_policy(first, subject, comparison.best.gain_interval, named=True)}"


def _ties(comparison: Ranked) -> list[str]:
    """A line for each policy, because being hard to tell apart does not carry over from one pair to the next."""
    names, lines = [name for name, result in comparison.results.items() if result.reliable], []
    for rank, name in enumerate(names, 1):
        if tied := [other for other in names[rank:] if not comparison.differences[name, other].jointly_distinct]:
            lines.append(f"{name} from {_listed(tied)}")
    if len(names) > 2 and not any(each.jointly_distinct for each in comparison.differences.values()):
        lines = ["any policy from any other"]
    doubtful = [name for name in comparison.ranking if name not in names and comparison.differences]
    return lines + [f"{name} from any other, because its result is not reliable" for name in doubtful]


def _listed(names: list[str]) -> str:
    if len(names) <= MOST_NAMED:
        return ", ".join(names)
    return f"{', '.join(names[: MOST_NAMED - 1])} and {len(names) - MOST_NAMED + 1} more"


def _tails(comparison: Ranked) -> Table:
    found = {name: each.distribution for name, each in comparison.results.items() if each.distribution}
    rows = [[name, *cells(each.cvar(0.1)), *cells(each.quantile(0.5))] for name, each in found.items()]
    header = ["policy", "mean of the worst 10% (CVaR)", "reliable", "median", "reliable"]
    return Table(f"The return's distribution, with {percent(comparison.first.confidence)} intervals", header, rows)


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
