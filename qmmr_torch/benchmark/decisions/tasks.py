"""What is asked of each world's logs, and whether the answers hold. A task makes one data set from a seed."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from qmmr_torch.benchmark.decisions import worlds
from qmmr_torch.benchmark.doubleml_apo import import_doubleml
from qmmr_torch.comparison import compare
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.loading import load
from qmmr_torch.evaluation import evaluate
from qmmr_torch.fitting import fit
from qmmr_torch.policies import Named
from qmmr_torch.results.result import Result

Interval = tuple[float, float]
RULE, TWIN, SHARE = worlds.above(0.0), worlds.above(0.05), 0.05


@dataclass
class Trial:
    """One data set's settings, and what was found on it."""

    seed: int
    size: int
    rollouts: int
    options: dict[str, Any]
    intervals: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)

    def check(self, name: str, interval: Interval, truth: float, reliable: bool) -> None:
        self.check_all(name, [interval], [truth], reliable)

    def check_all(self, name: str, intervals: Iterable[Interval], truths: Iterable[float], reliable: bool) -> None:
        """Intervals that are to hold at once."""
        (lows, highs), true = np.array(list(intervals)).T, np.array(list(truths))
        held, reach = bool(((lows <= true) & (true <= highs)).all()), float((highs - lows).mean() / 2)
        self.intervals.setdefault(name, []).append({"held": held, "reliable": reliable, "half_width": reach})


def _logs(table: worlds.Table, **options: Any) -> Episodes:
    columns = [name for name in table if name not in ("episode", "step", "action", "outcome", "terminated")]
    return load(table, {"observation": columns, "reward": "outcome"}, **options)


def _policy(chance: worlds.Chance) -> Named:
    return Named(lambda columns: {"treat": chance(columns), "wait": 1 - chance(columns)})


_truth = cache(worlds.Truth.of)


def visits(trial: Trial) -> None:
    table = worlds.visits(trial.size, trial.seed)
    signals = {"treatments": table["action"] == "treat"}
    fitted = fit(_logs(table, censored=True), minimize=True, return_range=(0, 1), signals=signals, **trial.options)
    found = fitted.evaluate(_policy(RULE), by="stage")
    rule, usual = (_truth(each, trial.rollouts) for each in (RULE, worlds.current_practice))
    value, base, signal = rule.running[-1], usual.running[-1], found.signals["treatments"]
    trial.check("value, with drop-out", found.interval, value, found.reliable)
    trial.check("logging policy's value", found.behavior_interval, base, found.reliable)
    trial.check("gain", found.gain_interval, value - base, found.reliable)
    if found.relative_gain:
        trial.check("relative gain", found.relative_gain.interval, value / base - 1, found.reliable)
    trial.check("a signal's gain", signal.gain_interval, rule.treatments - usual.treatments, signal.reliable)
    _check_running_total(trial, found, rule, usual)
    _check_groups(trial, found, rule, usual)
    for name, chance in (("a − b", worlds.always), ("a − b, for near twins", TWIN)):
        other, truth = fitted.evaluate(_policy(chance), running_total=False), _truth(chance, trial.rollouts)
        difference = found - other
        trial.check(name, difference.interval, value - truth.running[-1], found.reliable and other.reliable)
        between = difference.signals["treatments"]
        trial.check("a signal's difference", between.interval, rule.treatments - truth.treatments, between.reliable)


def _check_running_total(trial: Trial, found: Result, rule: worlds.Truth, usual: worlds.Truth) -> None:
    assert found.running_total is not None
    truths = {"target": rule.running, "logging": usual.running, "gain": np.subtract(rule.running, usual.running)}
    for name, truth in truths.items():
        band = getattr(found.running_total, name)
        trial.check_all(f"running total's band: {name}", band.intervals, truth, found.reliable)


def _check_groups(trial: Trial, found: Result, rule: worlds.Truth, usual: worlds.Truth) -> None:
    groups = [found.groups[stage] for stage in worlds.STAGES]
    gains = [rule.groups[stage] - usual.groups[stage] for stage in worlds.STAGES]
    for stage, group, gain in zip(worlds.STAGES, groups, gains, strict=True):
        trial.check("a group's value", group.interval, rule.groups[stage], group.reliable)
        trial.check("a group's gain", group.gain_interval, gain, group.reliable)
    joint = [each.joint_gain_interval for each in groups]
    trial.check_all("all groups' gains", joint, gains, all(each.reliable for each in groups))


def useless(trial: Trial) -> None:
    def rule(column: str, sign: int) -> Named:
        return _policy(lambda columns: 1.0 * (sign * columns[column] > 0))

    columns = [f"x{place}" for place in range(worlds.USELESS_COLUMNS)]
    rules = {f"{sign} * {column} > 0": rule(column, sign) for column in columns for sign in (1, -1)}
    found = compare(_logs(worlds.useless(trial.size, trial.seed)), rules, **trial.options)
    best, differences = found.best, found.differences.values()
    trial.check("best of 20: value", best.interval, worlds.USELESS_VALUE, best.reliable)
    trial.check("best of 20: gain", best.gain_interval, 0.0, best.reliable)
    reliable = all(each.reliable for each in found.results.values())
    trial.check_all("all 190 pairs", (each.joint_interval for each in differences), [0.0], reliable)
    trial.figures |= {
        "a useless winner beats the logging policy": best.gain_interval[0] > 0,
        "the same, by its single interval": found.first.gain_interval[0] > 0,
        "some useless rules are told apart": any(each.jointly_distinct for each in differences),
        "the same, by single intervals": any(each.distinct for each in differences),
    }


def alike(trial: Trial) -> None:
    rule = _policy(lambda columns: 1.0 * (columns["x1"] > 0))
    found = evaluate(_logs(worlds.useless(trial.size, trial.seed)), rule, by="x0", **trial.options)
    trial.figures["equal gains in four groups are said to differ"] = found.groups_p_value < 0.05


def rare(trial: Trial) -> None:
    logs = _logs(worlds.rare(trial.size, trial.seed))
    found = evaluate(logs, _policy(worlds.always), return_range=(0, worlds.STEPS), **trial.options)
    trial.check("value, with rare rewards", found.interval, worlds.STEPS * worlds.RARE_RATE, found.reliable)


def heavy(trial: Trial) -> None:
    found = evaluate(_logs(worlds.heavy(trial.size, trial.seed)), _policy(worlds.always), **trial.options)
    trial.check("value, with a heavy tail", found.interval, worlds.HEAVY_VALUE, found.reliable)


def confounded(trial: Trial, lasting: bool = False) -> None:
    logs, truth = _logs(worlds.confounded(trial.size, trial.seed, lasting)), worlds.Confounder.exact()
    found = evaluate(logs, _policy(worlds.always), **trial.options)
    bound, kind = found.sensitivity(truth.outcome, truth.action), "lasting confounder" if lasting else "confounder"
    trial.check(f"sensitivity's value, at a {kind}'s shares", bound.interval, truth.value, found.reliable)
    if not lasting:
        trial.check("sensitivity's gain", bound.gain_interval, truth.gain, found.reliable)
    trial.figures[f"a {kind} makes the plain interval miss"] = not found.interval[0] <= truth.value <= found.interval[1]
    trial.figures[f"a {kind}'s error over its bound"] = (found.estimate - truth.value) / bound.bias


def doubleml(trial: Trial) -> None:
    library, table = import_doubleml(), worlds.plain(trial.size, trial.seed)
    from sklearn.linear_model import LinearRegression, LogisticRegression  # comes with DoubleML

    columns = np.column_stack([table[name] for name in ("marker", "age", "other")])
    data = library.DoubleMLData.from_arrays(columns, table["outcome"], 1 * (table["action"] == "treat"))
    model = library.DoubleMLAPO(data, LinearRegression(), LogisticRegression(), 1, draw_sample_splitting=False)
    folds = np.arange(trial.size) % 5  # the rows are in random order already
    model.set_sample_splitting([(np.flatnonzero(folds != each), np.flatnonzero(folds == each)) for each in range(5)])
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of clipped propensities
        model.fit().sensitivity_analysis(cf_y=SHARE, cf_d=SHARE, level=0.975)  # its level is that of one side
    theirs = model.sensitivity_params
    ours = evaluate(_logs(table), _policy(worlds.always), **trial.options).sensitivity(SHARE, SHARE)
    bias, width = (float(theirs[part]["upper"][0] - theirs[part]["lower"][0]) for part in ("theta", "ci"))
    trial.figures["bound on the bias over DoubleML's"] = 2 * ours.bias / bias
    trial.figures["sensitivity's width over DoubleML's"] = (ours.interval[1] - ours.interval[0]) / width


def advice(trial: Trial) -> None:
    def evaluated(count: int, seed: int) -> tuple[Result, float]:
        found = evaluate(_logs(worlds.visits(count, seed, drop_out=False)), _policy(RULE), **trial.options)
        return found, (found.interval[1] - found.interval[0]) / 2

    first, reach = evaluated(trial.size, trial.seed)
    if count := first.episodes_for(reach / 2):
        name = "half-width after following `episodes_for`, over the one asked for"
        trial.figures[name] = evaluated(count, trial.seed + 10**9)[1] / (reach / 2)


@dataclass(frozen=True)
class Task:
    measure: Callable[[Trial], None]
    episodes: int
    every: int = 1  # a ratio needs fewer data sets than a rate


TASKS = {
    "visits": Task(visits, 600),
    "useless": Task(useless, 400),
    "alike": Task(alike, 800),
    "rare": Task(rare, 400),
    "heavy": Task(heavy, 400),
    "confounded": Task(confounded, 600),
    "lasting": Task(partial(confounded, lasting=True), 600, every=10),
    "doubleml": Task(doubleml, 2000, every=10),
    "advice": Task(advice, 400, every=10),
}
