"""What a command asks of a finished result: the settings `sensitivity`, `episodes_for` and `minus`."""

from dataclasses import dataclass, replace
from typing import Any

from qmmr_torch.cli.catalog import Settings
from qmmr_torch.errors import InputError
from qmmr_torch.results import what_if
from qmmr_torch.results.decision_summary import episodes_table, sensitivity_table
from qmmr_torch.results.result import Result
from qmmr_torch.results.rounding import percent, with_span
from qmmr_torch.results.typesetting import Block, Facts, Table
from qmmr_torch.results.wording import share, yes_or_no


@dataclass(frozen=True)
class Questions:
    """They are checked before the run, so that a mistake in one costs no work."""

    shares: tuple[float, float] | None
    half_widths: list[float]
    other: Result | None

    @staticmethod
    def of(settings: Settings) -> "Questions":
        given, widths, path = settings["sensitivity"], settings["episodes_for"], settings.get("minus")
        if not isinstance(given, dict):
            raise InputError("sensitivity has two shares, as in sensitivity.outcome=0.05 sensitivity.action=0.05.")
        outcome, action = given.get("outcome"), given.get("action")
        shares: Any = (action if outcome is None else outcome, outcome if action is None else action)
        if asked := shares != (None, None):
            what_if.check_shares(*shares)
        widths = [] if widths is None else widths if isinstance(widths, list) else [widths]
        for width in widths:
            what_if.check_half_width(width)
        return Questions(shares if asked else None, widths, None if path is None else Result.load(str(path)))

    def answers(self, result: Result, name: str | None = None) -> list[Block]:
        """`name` is the policy's, in a comparison."""
        blocks: list[Block] = []
        if self.shares:
            found = result.sensitivity(*self.shares)
            undone = f"the gain's interval reaches 0 at {share(found.robustness)} of each."
            blocks += [sensitivity_table(result, [found]), Facts([("Robustness", undone)])]
        if self.half_widths:
            blocks.append(episodes_table(result, self.half_widths))
        if self.other:
            gap = result - self.other
            text = (
                f"{with_span(gap.estimate, gap.interval)}, with a paired {percent(result.confidence)} interval. "
                f"Told apart: {yes_or_no(gap.distinct)}."
            )
            blocks.append(Facts([(f"Minus {self.other.policy}", text)]))
        return [
            replace(each, title=f"{name}: {each.title}") if name is not None and isinstance(each, Table) else each
            for each in blocks
        ]
