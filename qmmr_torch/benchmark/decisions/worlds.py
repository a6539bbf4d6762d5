"""The simulated logs. Each world gives a table as an analyst would have it, and its true values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

Table = dict[str, np.ndarray]
Chance = Callable[[Mapping[str, Any]], np.ndarray]  # of treatment, from the columns

STEPS = 3
STAGES = ("mild", "severe")


def current_practice(columns: Mapping[str, Any]) -> np.ndarray:
    return expit(0.6 * columns["marker"] - 0.2)


def above(threshold: float) -> Chance:
    return lambda columns: 1.0 * (columns["marker"] > threshold)


def always(columns: Mapping[str, Any]) -> np.ndarray:
    return np.ones(len(columns["marker"]))


def visits(count: int, seed: int, chance: Chance = current_practice, drop_out: bool = True) -> Table:
    """Patients die, and the ill ones drop out more often. The stage changes, and treatment helps most where severe."""
    random = np.random.default_rng([seed, 1])
    marker, severe, present, rows = random.normal(size=count), random.random(count) < 0.4, np.ones(count, bool), []
    for _ in range(STEPS):
        treated = random.random(count) < chance({"marker": marker})
        died = random.random(count) < expit(-1.6 + 0.7 * marker + 0.6 * severe - (0.3 + 0.9 * severe) * treated)
        lost = (random.random(count) < expit(-2.6 + 0.7 * marker)) & drop_out
        stage, outcome = np.array(STAGES)[1 * severe], np.where(lost, np.nan, died)
        rows.append(_rows(present, treated, outcome, marker=marker, stage=stage, terminated=died & ~lost))
        present = present & ~died & ~lost
        marker = 0.7 * marker - 0.3 * treated + random.normal(0.2, 0.6, count)
        severe = random.random(count) < expit(-1.5 + 2.5 * severe + 0.5 * marker)
    return _table(rows)


@dataclass(frozen=True)
class Truth:
    """A policy's means in `visits`, if nobody drops out."""

    running: list[float]  # the share who have died after each step
    groups: dict[str, float]  # the last of those, by the first stage
    treatments: float

    @staticmethod
    def of(chance: Chance, rollouts: int) -> "Truth":
        table = visits(rollouts, 2**31 - 1, chance, drop_out=False)
        died, first = np.bincount(table["episode"], table["outcome"]), table["stage"][table["step"] == 0]
        running = np.bincount(table["step"], table["outcome"]).cumsum() / rollouts
        groups = {stage: float(died[first == stage].mean()) for stage in STAGES}
        return Truth(running.tolist(), groups, float((table["action"] == "treat").sum() / rollouts))


USELESS_COLUMNS, USELESS_VALUE = 10, 5.0


def useless(count: int, seed: int) -> Table:
    """One step, in which treatment does nothing."""
    random = np.random.default_rng([seed, 2])
    columns = {f"x{place}": random.normal(size=count) for place in range(USELESS_COLUMNS)}
    treated = random.random(count) < expit(0.5 * columns["x0"])
    outcome = USELESS_VALUE + columns["x0"] + random.normal(0, 2, count)
    return _table([_rows(np.ones(count, bool), treated, outcome, **columns)])


RARE_RATE = 0.006  # under treatment, and half of it without


def rare(count: int, seed: int) -> Table:
    """A handful of rewards of 1 in all."""
    random, rows = np.random.default_rng([seed, 3]), []
    marker = random.normal(size=count)
    for _ in range(STEPS):
        treated = random.random(count) < current_practice({"marker": marker})
        outcome = 1.0 * (random.random(count) < RARE_RATE * (1 + treated) / 2)
        rows.append(_rows(np.ones(count, bool), treated, outcome, marker=marker))
        marker = 0.7 * marker - 0.3 * treated + random.normal(0.2, 0.6, count)
    return _table(rows)


HEAVY_VALUE = float(np.exp(0.3 + (0.4**2 + 1.5**2) / 2))  # if all are treated


def heavy(count: int, seed: int) -> Table:
    """One step with a log-normal outcome."""
    random = np.random.default_rng([seed, 4])
    marker = random.normal(size=count)
    treated = random.random(count) < current_practice({"marker": marker})
    outcome = random.lognormal(0.3 * treated + 0.4 * marker, 1.5)
    return _table([_rows(np.ones(count, bool), treated, outcome, marker=marker)])


_PULL, _MEMORY, _SHIFT, _VARIANCE, _EFFECT = 0.2, 0.5, 0.3, 0.6, 0.5


def confounded(count: int, seed: int, lasting: bool = False) -> Table:
    """A hidden ±1 moves the chance of treatment, and the reward and the next marker of those who are treated.

    It has no effect on the others, so that it biases the value of treating all by about the most that its strength can.
    """
    random, rows = np.random.default_rng([seed, 5]), []
    marker, hidden = random.normal(size=count), random.choice([-1.0, 1.0], count)
    for _ in range(STEPS):
        hidden = hidden if lasting else random.choice([-1.0, 1.0], count)
        treated = random.random(count) < 0.5 + _PULL * hidden
        outcome = marker + treated * (_EFFECT + hidden) + random.normal(size=count)
        rows.append(_rows(np.ones(count, bool), treated, outcome, marker=marker))
        marker = _MEMORY * marker + _SHIFT * treated * hidden + random.normal(0, _VARIANCE**0.5, count)
    return _table(rows)


@dataclass(frozen=True)
class Confounder:
    """The truth of treating all in `confounded`, and the hidden value's shares at the step where they are largest."""

    value: float
    gain: float
    outcome: float
    action: float

    @staticmethod
    def exact() -> "Confounder":
        slopes = np.append(0.0, (_MEMORY ** np.arange(STEPS - 1)).cumsum())  # of the later rewards in the next marker
        reach = 1 + _SHIFT * slopes
        explained = 0.5 * (1 - 4 * _PULL**2) * reach**2
        shares = explained / (explained + 1 + _VARIANCE * slopes**2)
        logged = float((0.5 * _EFFECT + _PULL * reach).sum())
        return Confounder(STEPS * _EFFECT, STEPS * _EFFECT - logged, float(shares.max()), 4 * _PULL**2)


def plain(count: int, seed: int) -> Table:
    """One step with three columns, for which a linear and a logistic regression are right."""
    random = np.random.default_rng([seed, 6])
    marker, age, other = random.normal(size=(3, count))
    treated = random.random(count) < expit(0.6 * marker - 0.4 * age)
    outcome = marker + 0.5 * age + treated * (1 + 0.5 * other) + random.normal(size=count)
    return _table([_rows(np.ones(count, bool), treated, outcome, marker=marker, age=age, other=other)])


def _rows(present: np.ndarray, treated: np.ndarray, outcome: np.ndarray, **columns: np.ndarray) -> Table:
    own = {"episode": np.arange(len(present)), "action": np.where(treated, "treat", "wait"), "outcome": outcome}
    return {name: values[present] for name, values in (own | columns).items()}


def _table(steps: list[Table]) -> Table:
    steps = [each | {"step": np.full(len(each["episode"]), step)} for step, each in enumerate(steps)]
    return {name: np.concatenate([each[name] for each in steps]) for name in steps[0]}
