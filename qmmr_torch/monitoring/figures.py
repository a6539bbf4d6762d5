"""What the report and `plot()` show of a result or a comparison."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from qmmr_torch.data.description import counted
from qmmr_torch.monitoring.charts import (
    BASELINE,
    COLORS,
    DOUBT,
    LOGGED,
    TARGET,
    TRUTH,
    Chart,
    Curve,
    Curves,
    Row,
    by_step,
    intervals,
)
from qmmr_torch.monitoring.decision_figures import decision_charts
from qmmr_torch.monitoring.risk_figures import risk_charts
from qmmr_torch.results.findings import Findings, Ranked
from qmmr_torch.results.naming import most_influential
from qmmr_torch.results.rounding import digits, percent
from qmmr_torch.results.typesetting import Table
from qmmr_torch.results.wording import aim, gain_word, logging_value, own_name, quantity

Baselines = Mapping[str, tuple[float, tuple[float, float] | None]]

MOST_STEPS = 5
BASELINE_LABELS = {
    "on_policy": "mean return of the logs",
    "is": "importance sampling (IS)",
    "wis": "self-normalized IS",
    "pdis": "per-decision importance sampling",
    "wpdis": "self-normalized per-decision IS",
    "tabular_fqe": "tabular fitted Q-evaluation",
    "linear_fqe": "linear fitted Q-evaluation",
    "neural_fqe": "neural fitted Q-evaluation",
    "wdr": "self-normalized doubly robust",
    "mwl": "minimax weight learning",
}
# By field of the result: the title, the axis, and how to read it.
STEP_CURVES = {
    "matching_loss": (
        "Matching loss",
        "loss, in units of return",
        "How far the gap between the reweighted logs and the target's steps could move the estimate at each step.",
    ),
    "second_moment": (
        "Second moment of the weights",
        "root mean square weight",
        "About 1 when the target acts like the logging policy. The noise in the estimate grows with it.",
    ),
    "effective_sample_size": (
        "Effective sample size",
        "effective samples",
        "How many equally weighted samples the weights are worth: episodes, or logged steps if steps are pooled.",
    ),
}
NOISE = " Only a loss well above that of sampling noise alone marks a bad step."
REWARDS = "The mean reward at each step, before any discount. An episode that has ended earns 0."


def result_charts(
    result: Findings, baselines: Baselines | None = None, true_value: float | None = None
) -> dict[str, Chart]:
    """One policy's charts, by name."""
    rewards = [
        by_step("target (reweighted)", _array(result.reweighted_rewards), TARGET),
        by_step("logging policy", _array(result.logged_rewards), LOGGED),
    ]
    charts: dict[str, Chart] = {
        "estimate": _estimates({"target, by Q-MMR": result}, baselines, true_value),
        "rewards": _rewards(result, rewards, ""),
    }
    for name, (title, label, caption) in STEP_CURVES.items():
        curves = [by_step(title.lower(), _array(getattr(result, name)), TARGET)]
        if name == "matching_loss" and result.matching_noise is not None:
            curves.append(by_step("sampling noise alone", _array(result.matching_noise), LOGGED))
            caption += NOISE
        charts[name] = Curves(title, caption, label, curves)
    charts |= _support(result) | {"influence": _influence(result)}
    return charts | risk_charts({"target": result}) | decision_charts(result)


def comparison_charts(
    comparison: Ranked, baselines: Baselines | None = None, true_value: float | None = None
) -> dict[str, Chart]:
    """The ranking, the gains, and the curves of as many of the best policies as there are colors."""
    first = comparison.first
    gains = [
        _row(name, result.estimate - result.behavior_value, comparison.joint[name].gain_interval, comparison.results)
        for name, result in comparison.results.items()
    ]
    caption = "Paired, joint intervals. One that crosses the dashed line cannot be told apart from the logging policy."
    title = "Change from the logging policy" if first.minimize else "Gain over the logging policy"
    joint = {name: replace(each, interval=comparison.joint[name].interval) for name, each in comparison.results.items()}
    charts: dict[str, Chart] = {
        "estimate": _estimates(joint, baselines, true_value),
        "gain": intervals(title, caption, f"{gain_word(first)} in the {quantity(first)}", gains, 0.0),
    }
    shown = list(zip(comparison.results.items(), COLORS, strict=False))
    cut = f" Only the {len(shown)} best policies are drawn." if len(shown) < len(comparison.results) else ""
    rewards = [by_step(name, _array(result.reweighted_rewards), color) for (name, result), color in shown]
    rewards.append(by_step("logging policy", _array(first.logged_rewards), LOGGED))
    charts["rewards"] = _rewards(first, rewards, cut)
    for field, (title, label, caption) in STEP_CURVES.items():
        lines = [by_step(name, _array(getattr(result, field)), color) for (name, result), color in shown]
        if field == "matching_loss" and first.matching_noise is not None:
            lines.append(
                by_step(f"sampling noise alone, for {comparison.best.name}", _array(first.matching_noise), LOGGED)
            )
            caption += NOISE
        charts[field] = Curves(title, caption + cut, label, lines)
    return charts | risk_charts(comparison.results)


def thinnest_steps(result: Findings) -> Table:
    """The steps with the least effective sample size, among those that carry any weight."""
    sizes, lengths = _array(result.effective_sample_size), _array(result.lengths)
    weighted = np.flatnonzero(_array(result.leverage) > 0)
    rows = [
        [
            str(step),
            "pooled" if result.stationary else f"{(lengths > step).sum():,}",
            digits(float(sizes[step])),
            digits(float(result.leverage[step])),
            digits(float(result.unsupported[step]), 2),
        ]
        for step in weighted[sizes[weighted].argsort(kind="stable")[:MOST_STEPS]]
    ]
    header = [
        "step",
        "episodes logged",
        "effective sample size",
        "largest weight",
        "chance of an action that the logs lack",
    ]
    return Table("The thinnest steps" if result.horizon > 1 else "The only step", header, rows)


def _rewards(result: Findings, curves: list[Curve], remark: str) -> Curves:
    name = own_name(result)
    return Curves(f"{name or 'Reward'} by step", REWARDS + remark, f"mean {name or 'reward'}", curves, sizes=False)


def _estimates(results: Mapping[str, Findings], baselines: Baselines | None, true_value: float | None) -> Chart:
    first = next(iter(results.values()))
    rows = [_row(name, result.estimate, result.interval, results) for name, result in results.items()]
    caption = f"Bars are {'joint ' * (len(results) > 1)}{percent(first.confidence)} intervals."
    if true_value is not None:
        rows.append(Row("true value", true_value, None, TRUTH))
        caption += " The dashed line is the true value."
    rows.append(Row("logging policy", first.behavior_value, None, LOGGED, logging_value(first)))
    others = dict(baselines or {})
    if not math.isnan(first.behavior_value):
        others.pop("on_policy", None)  # the logging policy's value once more
    for name, (value, interval) in others.items():
        rows.append(Row(BASELINE_LABELS.get(name, name), value, interval, BASELINE, erratic=True))
    caption += " Black marks are other estimators on the same logs." if others else ""
    return intervals("Estimated value", caption, quantity(first) + aim(first), rows, true_value)


def _row(name: str, value: float, interval: tuple[float, float], results: Mapping[str, Findings]) -> Row:
    if results[name].reliable:
        return Row(name, value, interval, TARGET)
    any_reliable = any(result.reliable for result in results.values())
    return Row(f"{name} (not reliable)", value, interval, DOUBT, erratic=any_reliable)


def _support(result: Findings) -> dict[str, Chart]:
    return {
        "leverage": Curves(
            "Largest weight",
            "How many samples the heaviest one stands for. A spike is a step that rests on a few of them.",
            "absolute weight",
            [by_step("leverage", _array(result.leverage), TARGET)],
        ),
        "unsupported": Curves(
            "Actions that the logs lack",
            "How likely the target is to reach a step and take an action there of which the logs have no example.",
            "probability",
            [by_step("unsupported", _array(result.unsupported), TARGET)],
        ),
    }


def _influence(result: Findings) -> Chart:
    names = dict(result.influential)
    rows = []
    for episode in most_influential(result):
        change, steps = -float(result.influence[episode]), counted(int(result.lengths[episode]), "step")
        label = names.get(episode, f"episode {episode}") + (f", {steps}" if result.horizon > 1 else "")
        rows.append(Row(label, change, None, TARGET, digits(change, 2)))
    caption = "Check these episodes for logging errors first. Episodes without an id count from 0."
    if result.settings.get("processes", 1) > 1:
        caption += " Only this process's share of the episodes is searched and counted."
    label = "approximate change in the estimate without the episode"
    return intervals("The episodes that sway the estimate most", caption, label, rows, 0.0)


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)
