"""What the report and `plot()` show of a result or a comparison."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from qmmr_torch.monitoring.charts import (
    BASELINE,
    COLORS,
    DOUBT,
    LOGGED,
    TARGET,
    TRUTH,
    Chart,
    Row,
    curve,
    curves,
    intervals,
)
from qmmr_torch.results.result import Comparison, Result
from qmmr_torch.results.rounding import counted, digits, percent
from qmmr_torch.results.summary import logging_value, quantity
from qmmr_torch.results.typesetting import Table

Baselines = Mapping[str, tuple[float, tuple[float, float] | None]]

MOST_EPISODES = 8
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
LEVEL_CURVES = {
    "matching_loss": (
        "Matching loss",
        "loss",
        "How well a discriminator can still tell the reweighted logs from the target's steps. Lower is better.",
    ),
    "second_moment": (
        "Second moment of the weights",
        "root mean square weight",
        "About 1 when the target acts like the logging policy. The noise in the estimate grows with it.",
    ),
    "effective_sample_size": (
        "Effective sample size",
        "effective samples",
        "How many equally weighted samples the weights are worth: episodes, or logged steps if levels are pooled.",
    ),
}
REWARDS = "The mean reward at each step, before any discount. An episode that has ended earns 0."


def result_charts(
    result: Result, baselines: Baselines | None = None, true_value: float | None = None
) -> dict[str, Chart]:
    """One policy's charts, by name."""
    rewards = [
        curve("target (reweighted)", _array(result.reweighted_rewards), TARGET),
        curve("logging policy", _array(result.logged_rewards), LOGGED),
    ]
    charts: dict[str, Chart] = {
        "estimate": _estimates({"Q-MMR": result}, baselines, true_value),
        "rewards": curves("Reward by step", REWARDS, "mean reward", rewards, sizes=False),
    }
    for name, (title, label, caption) in LEVEL_CURVES.items():
        charts[name] = curves(title, caption, label, [curve(name, _array(getattr(result, name)), TARGET)])
    return charts | _support(result) | {"influence": _influence(result)}


def comparison_charts(
    comparison: Comparison, baselines: Baselines | None = None, true_value: float | None = None
) -> dict[str, Chart]:
    """The ranking, the gains, and the curves of as many of the best policies as there are colors."""
    first = next(iter(comparison.results.values()))
    gains = [
        _row(name, result.estimate - result.behavior_value, result.gain_interval, comparison.results)
        for name, result in comparison.results.items()
    ]
    caption = "Paired intervals. One that crosses the dashed line cannot be told apart from the logging policy."
    charts: dict[str, Chart] = {
        "estimate": _estimates(comparison.results, baselines, true_value),
        "gain": intervals("Gain over the logging policy", caption, "gain in expected return", gains, 0.0),
    }
    shown = list(zip(comparison.results.items(), COLORS, strict=False))
    cut = f" Only the {len(shown)} best policies are drawn." if len(shown) < len(comparison.results) else ""
    rewards = [curve(name, _array(result.reweighted_rewards), color) for (name, result), color in shown]
    rewards.append(curve("logging policy", _array(first.logged_rewards), LOGGED))
    charts["rewards"] = curves("Reward by step", REWARDS + cut, "mean reward", rewards, sizes=False)
    for field, (title, label, caption) in LEVEL_CURVES.items():
        lines = [curve(name, _array(getattr(result, field)), color) for (name, result), color in shown]
        charts[field] = curves(title, caption + cut, label, lines)
    return charts


def thinnest_steps(result: Result) -> Table:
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
    header = ["step", "episodes logged", "effective sample size", "largest weight", "chance of a lacking action"]
    return Table("The thinnest steps", header, rows)


def _estimates(results: Mapping[str, Result], baselines: Baselines | None, true_value: float | None) -> Chart:
    first = next(iter(results.values()))
    rows = [_row(name, result.estimate, result.interval, results) for name, result in results.items()]
    caption = f"Bars are {percent(first.confidence)} intervals."
    if true_value is not None:
        rows.append(Row("true value", true_value, None, TRUTH))
        caption += " The dashed line is the true value."
    rows.append(Row("logging policy", first.behavior_value, None, LOGGED, logging_value(first)))
    for name, (value, interval) in (baselines or {}).items():
        rows.append(Row(BASELINE_LABELS.get(name, name), value, interval, BASELINE, erratic=True))
    caption += " Black marks are other estimators on the same logs." if baselines else ""
    return intervals("Estimated value", caption, quantity(first), rows, true_value)


def _row(name: str, value: float, interval: tuple[float, float], results: Mapping[str, Result]) -> Row:
    if results[name].reliable:
        return Row(name, value, interval, TARGET)
    any_reliable = any(result.reliable for result in results.values())
    return Row(f"{name} (not reliable)", value, interval, DOUBT, erratic=any_reliable)


def _support(result: Result) -> dict[str, Chart]:
    return {
        "leverage": curves(
            "Largest weight",
            "How many samples the heaviest one stands for. A spike is a step that rests on a few of them.",
            "absolute weight",
            [curve("leverage", _array(result.leverage), TARGET)],
        ),
        "unsupported": curves(
            "Actions that the logs lack",
            "How likely the target is to reach a step and take an action there of which the logs have no example.",
            "probability",
            [curve("unsupported", _array(result.unsupported), TARGET)],
        ),
    }


def _influence(result: Result) -> Chart:
    influence, lengths = _array(result.influence), _array(result.lengths)
    firsts = lengths.cumsum() - lengths
    if result.source_rows is not None:
        firsts = _array(result.source_rows)[firsts]
    rows = [
        Row(
            f"episode {episode}: {counted(lengths[episode], 'step')} from row {firsts[episode]}",
            -float(influence[episode]),
            None,
            TARGET,
            digits(-float(influence[episode]), 2),
        )
        for episode in np.argsort(-np.abs(influence), kind="stable")[:MOST_EPISODES]
    ]
    caption = "Check these episodes for logging errors first. Episodes and the data's rows count from 0."
    if result.settings.get("processes", 1) > 1:
        caption += " Only this process's share of the episodes is searched and counted."
    label = "approximate change in the estimate if the episode were left out"
    return intervals("The episodes that sway the estimate most", caption, label, rows, 0.0)


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)
