"""The parts of a summary that a decision needs beside the value: for whom it holds, and what it rests on."""

import math

from qmmr_torch.results import what_if
from qmmr_torch.results.decisions import Group, Sensitivity
from qmmr_torch.results.findings import Findings
from qmmr_torch.results.rounding import counted, digits, percent, rounded, span, with_span
from qmmr_torch.results.typesetting import Block, Facts, Table
from qmmr_torch.results.wording import gain_word, own_name, share, verdict, yes_or_no

SHOWN_SHARES = (0.01, 0.02, 0.05, 0.1, 0.2)
SHOWN_COLUMNS = 5


def relative_gain(result: Findings) -> tuple[str, str]:
    label, found = f"Relative {gain_word(result)}", result.relative_gain
    if found is None or found.interval[1] - found.interval[0] < 1e-6:
        return label, ""
    ends = 100 * found.interval[0], 100 * found.interval[1]
    estimate, low, high = (rounded(each, ends) for each in (100 * found.estimate, *ends))
    return label, f"{estimate}% ({low}% to {high}%) of the logging policy's value"


def dropped_out(result: Findings) -> tuple[str, str]:
    text = (
        f"{result.dropped_out:,} of {counted(result.episodes, 'episode')} "
        f"({share(result.dropped_out / result.episodes)}). The values are those if none had, and assume that "
        "dropping out depends only on what was recorded."
    )
    return "Dropped out", text if result.dropped_out else ""


def assumption(result: Findings, gain_interval: tuple[float, float], gain: str = "the") -> tuple[str, str]:
    """That nothing hidden confounds the logs, and how strong it would have to be to undo `gain` gain."""
    name = f" ({own_name(result)})" * bool(own_name(result))
    text = f"that no unrecorded cause affected both the logged action and the outcome{name}."
    if result.exposure and result.reliable and verdict(result, gain_interval):
        needed = what_if.robustness(result, gain_interval)
        amount = "nearly all" if needed > 0.99 else share(needed)
        text += f" To undo {gain} difference, one would have to explain {amount} of the remaining variation in each."
        for column, strength in list(result.exposure.columns.items())[:1]:
            text += (
                f" For scale, the strongest recorded column, {column}, explains about {share(strength.action)} of the "
                f"action and {share(strength.outcome)} of the outcome."
            )
    return "Assumes", text


def group_blocks(result: Findings, of: str = "") -> list[Block]:
    """Each group's value and gain, and whether the gains differ."""
    if not result.groups:
        return []
    gain = gain_word(result)
    header = [result.by, "episodes", "value", "logging policy", gain, "reliable"]
    title = f"By {result.by} at the start{of}, with {percent(result.confidence)} intervals"
    rows = [_group_row(group) for group in result.groups.values()]
    lines = [(f"{word.capitalize()} for", _labels(result, word)) for word in ("better", "worse")]
    return [Table(title, header, rows), Facts([*lines, ("Between groups", _between(result))])]


def _group_row(group: Group) -> list[str]:
    return [
        str(group.label),
        f"{group.episodes:,}",
        with_span(group.estimate, group.interval),
        rounded(group.behavior_value, group.gain_interval),
        with_span(group.estimate - group.behavior_value, group.gain_interval),
        yes_or_no(group.reliable),
    ]


def _labels(result: Findings, word: str) -> str:
    groups = [each for each in result.groups.values() if each.reliable]
    labels = [str(each.label) for each in groups if verdict(result, each.joint_gain_interval) == word]
    return "; ".join(labels) + f" (allowing for {len(result.groups)} groups)" if labels else ""


def _between(result: Findings) -> str:
    chance = result.groups_p_value
    if math.isnan(chance):
        return "no test, since fewer than two groups are reliable."
    finding = "differs" if chance < 1 - result.confidence else "cannot be shown to differ"
    return f"the {gain_word(result)} {finding} (p {'< 0.001' if chance < 0.001 else f'= {digits(chance, 2)}'})."


def sensitivity_table(result: Findings, found: list[Sensitivity]) -> Table:
    outcome, confidence = own_name(result) or "the reward", percent(result.confidence)
    header = ["share of the action", f"share of {outcome}", f"value ({confidence} interval)", gain_word(result)]
    rows = [
        [percent(each.action), percent(each.outcome), span(each.interval), span(each.gain_interval)] for each in found
    ]
    return Table("If an unrecorded cause explained this much", header, rows)


def confounding_blocks(result: Findings) -> list[Block]:
    """The intervals under confounders of several strengths, and recorded columns to compare those with."""
    if result.exposure is None:
        return []
    header = ["column", "share of the action", f"share of {own_name(result) or 'the reward'}"]
    columns = list(result.exposure.columns.items())[:SHOWN_COLUMNS]
    rows = [[name, share(each.action), share(each.outcome)] for name, each in columns]
    return [
        sensitivity_table(result, [what_if.sensitivity(result, each, each) for each in (0.0, *SHOWN_SHARES)]),
        Table("About how much the strongest recorded columns explain", header, rows),
    ]


def episodes_table(result: Findings, half_widths: list[float] | None = None) -> Table:
    """By default for half and a quarter of the gain's half-width."""
    if half_widths is None:
        low, high = result.gain_interval
        half_widths = [float(f"{(high - low) / each:.2g}") for each in (4, 8) if 1e-300 < high - low < 1e300]

    def needed(half_width: float, gain: bool) -> str:
        count = what_if.episodes_for(result, half_width, gain)
        return "more would not give it" if count is None else f"about {digits(count, 2)}"

    rows = [[f"± {digits(each)}", needed(each, False), needed(each, True)] for each in half_widths]
    header = ["precision", "for the value", f"for the {gain_word(result)}"]
    return Table(f"Episodes needed, where the logs have {result.episodes:,}", header, rows)
