"""The charts behind a decision: the running total, the groups, the balance, and where the logs fall short."""

import numpy as np

from qmmr_torch.monitoring.charts import (
    DOUBT,
    LOGGED,
    TARGET,
    Bars,
    Chart,
    Curve,
    Curves,
    Row,
    Series,
    finite,
    intervals,
)
from qmmr_torch.results.decisions import Band, RunningTotal, Shortfall
from qmmr_torch.results.findings import Findings
from qmmr_torch.results.rounding import counted, percent
from qmmr_torch.results.wording import gain_word, own_name, share

MOST_COLUMNS = 12


def decision_charts(result: Findings) -> dict[str, Chart]:
    """Those for which the result has the numbers."""
    charts = _running(result, result.running_total) if result.running_total else {}
    if result.groups:
        charts["groups"] = _groups(result)
    if result.balance:
        charts["balance"] = _balance(result)
    return charts | {f"shortfall {each.column}": _shortfall(each) for each in result.shortfalls}


def _running(result: Findings, totals: RunningTotal) -> dict[str, Chart]:
    def curve(label: str, band: Band, color: str) -> Curve:
        ends = finite(np.array([(0.0, 0.0), *band.intervals]).T)
        return Curve(label, np.array([0, *totals.steps]), finite([0.0, *band.estimates]), color, ends)

    name, gain = f"total of {own_name(result) or 'the reward'} so far", gain_word(result)
    caption = f"Each {percent(result.confidence)} band holds for all its marked steps at once."
    both = [curve("target", totals.target, TARGET), curve("logging policy", totals.logging, LOGGED)]
    between = [curve(gain, totals.gain, TARGET)]
    return {
        "running_total": Curves("Running total", caption, name, both, False, "steps taken"),
        "running_gain": Curves(
            f"Running {gain}", f"The target less the logging policy. {caption}", name, between, False, "steps taken"
        ),
    }


def _groups(result: Findings) -> Chart:
    rows = [
        Row(
            f"{label}{'' if each.reliable else ' (not reliable)'}",
            each.estimate - each.behavior_value,
            each.joint_gain_interval,
            TARGET if each.reliable else DOUBT,
            erratic=not each.reliable and any(other.reliable for other in result.groups.values()),
        )
        for label, each in result.groups.items()
    ]
    caption = (
        f"The {percent(result.confidence)} intervals hold for all groups at once, so they are wider than the table's."
    )
    title = f"{gain_word(result).capitalize()} by {result.by}"
    return intervals(title, caption, "the target less the logging policy", rows, 0.0)


def _balance(result: Findings) -> Bars:
    names = sorted(result.balance, key=lambda name: -max(result.balance[name].before, result.balance[name].after))
    gaps = [result.balance[name] for name in names[:MOST_COLUMNS]]
    caption = (
        "How far each column's mean, among the steps with one action, is from the target's. A gap that is left "
        "matters only if the column affects the outcome."
    ) + f" These are the {len(gaps)} widest of {len(names)}." * (len(gaps) < len(names))
    series = [
        Series("before weighting", finite([each.before for each in gaps]), LOGGED),
        Series("after", finite([each.after for each in gaps]), TARGET),
    ]
    return Bars("Balance", caption, "gap in standard deviations", names[:MOST_COLUMNS], series)


def _shortfall(found: Shortfall) -> Bars:
    caption = (
        f"The target spends {share(found.target_share)} of its steps at {found.where}. The logs have "
        f"{counted(found.logged_steps, 'step')} there."
    )
    series = [Series("logs", 100 * finite(found.logged), LOGGED), Series("target", 100 * finite(found.target), TARGET)]
    return Bars(f"{found.column}, with {found.action}", caption, "% of all steps", found.ranges, series)
