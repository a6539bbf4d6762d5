"""The charts of the return's distribution and of other signals, for results that have them."""

from collections.abc import Mapping

import numpy as np

from qmmr_torch.monitoring.charts import COLORS, LOGGED, Chart, Curve, Curves, finite
from qmmr_torch.results.findings import Findings
from qmmr_torch.results.rounding import percent
from qmmr_torch.results.wording import own_name

_BAND = "#a6cee3"


def risk_charts(results: Mapping[str, Findings]) -> dict[str, Chart]:
    """For as many of the policies as there are colors."""
    shown, first = dict(list(results.items())[: len(COLORS)]), next(iter(results.values()))
    cut = f" Only the {len(shown)} best policies are drawn." if len(shown) < len(results) else ""
    charts: dict[str, Chart] = {"distribution": _distributions(shown, cut)} if first.distribution else {}
    return charts | {f"signal {name}": _against(shown, name, cut) for name in first.signals}


def _distributions(results: Mapping[str, Findings], remark: str) -> Curves:
    found = {name: each.distribution for name, each in results.items() if each.distribution}
    first = next(iter(found.values()))
    returns = [value for each in found.values() for value in (*each.returns, *each.logged_returns)]

    def steps(label: str, x: list[float], y: list[float] | np.ndarray, color: str) -> Curve:
        return Curve(label, np.r_[min(returns), np.repeat(x, 2), max(returns)], np.repeat(np.r_[0, y], 2), color)

    curves = [
        steps(_label(name, each.reliable), each.returns, each.probabilities, color)
        for (name, each), color in zip(found.items(), COLORS, strict=False)
    ]
    if first.logged_returns:
        curves.append(steps("logging policy", first.logged_returns, first.logged_probabilities, LOGGED))
    if len(found) == 1:
        low, high = (steps("", first.returns, each, _BAND) for each in first.band(np.array(first.returns)))
        both = np.r_[low.x, np.nan, high.x], np.r_[low.y, np.nan, high.y]
        curves.append(Curve(f"{percent(first.confidence)} intervals", *both, _BAND))
    side = "higher a curve lies on the right" if first.minimize else "lower a curve lies on the left"
    caption = f"The {side}, the rarer the bad episodes.{remark}"
    return Curves("The return's distribution", caption, "chance of at most this return", curves, x_label="return")


def _against(results: Mapping[str, Findings], name: str, remark: str) -> Curves:
    """Each policy as a cross of its two intervals."""
    first, curves = next(iter(results.values())), []
    for (policy, result), color in zip(results.items(), COLORS, strict=False):
        signal = result.signals[name]
        x = [signal.interval[0], signal.estimate, signal.interval[1], np.nan, signal.estimate, signal.estimate]
        y = [*[result.estimate] * 3, np.nan, *result.interval]
        curves.append(Curve(_label(policy, signal.reliable), finite(x), finite(y), color))
    logged = finite([first.signals[name].behavior_value]), finite([first.behavior_value])
    curves.append(Curve("logging policy", *logged, LOGGED))
    caption = f"Each cross is a policy's two {percent(first.confidence)} intervals." + remark
    return Curves(
        f"Return against {name}",
        caption,
        own_name(first) or "expected return",
        curves,
        False,
        f"expected sum of {name}",
    )


def _label(name: str, reliable: bool) -> str:
    return name if reliable else f"{name} (not reliable)"
