"""The figures and tables of the trained-agent benchmark."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from qmmr_torch.benchmark import tables
from qmmr_torch.benchmark.records import Folder, Outcome, Record
from qmmr_torch.benchmark.tables import number, percent
from qmmr_torch.benchmark.tasks.trained import ENVIRONMENTS, KINDS, MAIN

Truths = dict[str, dict[str, tuple[float, float]]]
"""Each true value and its standard error, by environment and then by target."""

_FURTHER = [name for name in ENVIRONMENTS if name not in MAIN]
_LEGEND = (
    "An environment's *score* is the mean absolute error of its evaluations, as a share of the spread of its true "
    "values, and *mean* is the mean of the scores. *Evaluations* counts those that gave an answer. *Reliable "
    "misses* are the evaluations marked reliable whose 95% interval lies more than two standard errors from the true "
    "value. *Half-width* is the median, as a share of the spread. *Seconds* are the mean for one policy."
)
_COLUMNS = ["evaluations", "reliable", "reliable misses", "half-width", *tables.TIME_COLUMNS]


@dataclass(frozen=True)
class Evaluation:
    """One estimator's answer for one target on one dataset, beside the truth."""

    record: Record
    target: str
    outcome: Outcome
    truth: float
    truth_error: float
    spread: float

    @property
    def environment(self) -> str:
        return _environment(self.record)

    @property
    def error(self) -> float:
        """As a share of the spread. An estimate that is no number counts as infinitely wrong."""
        estimate = self.outcome.estimate
        return (estimate - self.truth) / self.spread if math.isfinite(estimate) else math.inf

    @property
    def misses(self) -> bool:
        low, high = self.outcome.interval or (-math.inf, math.inf)
        return not low - 2 * self.truth_error <= self.truth <= high + 2 * self.truth_error


@dataclass(frozen=True)
class Score:
    """Of one estimator. Errors and widths are shares of the spread, and a figure that it cannot have is NaN."""

    by_environment: dict[str, float]
    mean: float
    verdicts: int
    reliable: int
    reliable_misses: int
    half_width: float


def evaluations(records: Iterable[Record], truths: Truths) -> list[Evaluation]:
    return [
        Evaluation(record, name, outcome, *truths[_environment(record)][name], _spread(truths[_environment(record)]))
        for record in records
        for name, outcome in sorted(record.outcomes.items())
    ]


def score(found: Sequence[Evaluation], environments: Sequence[str]) -> Score:
    """The mean is NaN unless every one of `environments` has a score."""
    scores = {
        name: tables.mean([abs(each.error) for each in found if each.environment == name]) for name in environments
    }
    widths = [(ends[1] - ends[0]) / 2 / each.spread for each in found if (ends := each.outcome.interval)]
    return Score(
        by_environment=scores,
        mean=tables.mean(list(scores.values())),
        verdicts=sum(each.outcome.reliable is not None for each in found),
        reliable=sum(bool(each.outcome.reliable) for each in found),
        reliable_misses=sum(bool(each.outcome.reliable) and each.misses for each in found),
        half_width=tables.median(widths),
    )


def report(folder: Folder, groups: tables.Groups) -> list[str]:
    records = [record for group in groups.values() for each in group.values() for record in each]
    truths = {
        name: {target: folder.truth(name, target) for kind in KINDS for target in environment.targets(kind)}
        for name, environment in ENVIRONMENTS.items()
        if any(_environment(record) == name for record in records)
    }
    parts = ["# Trained agents", _LEGEND]
    for size in sorted({record.episodes for record in records}, reverse=True):
        for title, environments in (("Scores", list(MAIN)), ("Further environments", _FURTHER)):
            if chosen := [each for each in records if each.episodes == size and _environment(each) in environments]:
                parts += [f"## {tables.title(title, size)}", _summary(chosen, truths, environments)]
    parts += ["## True values", *(_true_values(name, values) for name, values in truths.items())]
    for (dataset, size), group in groups.items():
        ordered = (record for each in group.values() for record in sorted(each, key=lambda record: record.seed))
        rows = [_single(each) for each in evaluations(ordered, truths)]
        header = ["estimator", "seed", "target", "true value", "estimate", "error", "interval", "reliable", "misses"]
        parts += [f"## {tables.title(dataset, size)}", tables.markdown(header, rows), *tables.refusals(group)]
    return parts


def _summary(records: list[Record], truths: Truths, environments: list[str]) -> str:
    rows, per_seed = [], sum(len(ENVIRONMENTS[name].targets(kind)) for name in environments for kind in KINDS)
    for name in sorted({record.estimator for record in records}, key=tables.estimator_order):
        own = [record for record in records if record.estimator == name]
        found, seeds = evaluations(own, truths), sorted({record.seed for record in own})
        result, whole = score(found, environments), per_seed * len(seeds)
        answered = [record for record in own if record.outcomes]
        spent = sum(record.seconds for record in answered), sum(record.cpu_seconds for record in answered)
        rows.append(
            [
                name,
                ", ".join(map(str, seeds)),
                *map(_share, [*result.by_environment.values(), result.mean]),
                str(whole) if len(found) == whole else f"{len(found)} of {whole}",
                percent(result.reliable / result.verdicts if result.verdicts else math.nan),
                f"{result.reliable_misses} of {result.reliable}" if result.verdicts else percent(math.nan),
                _share(result.half_width),
                *(number(each / len(found) if found else math.nan, 2) for each in spent),
            ]
        )
    return tables.markdown(["estimator", "seeds", *environments, "mean", *_COLUMNS], rows)


def _true_values(name: str, values: dict[str, tuple[float, float]]) -> str:
    listed = ", ".join(f"{target} {value:.1f} ± {error:.1f}" for target, (value, error) in values.items())
    return f"{ENVIRONMENTS[name].name}: {listed}. The spread is {_spread(values):.1f}."


def _single(each: Evaluation) -> list[str]:
    ends, reliable = each.outcome.interval, each.outcome.reliable
    return [
        each.record.estimator,
        str(each.record.seed),
        each.target,
        number(each.truth, 4),
        number(each.outcome.estimate, 4),
        _share(each.error),
        " to ".join(number(end, 4) for end in ends) if ends else "",
        "" if reliable is None else "yes" if reliable else "no",
        "yes" if each.misses else "",
    ]


def _share(value: float) -> str:
    return percent(value) if math.isnan(value) else f"{number(100 * value, 2)}%"


def _environment(record: Record) -> str:
    return record.task.rpartition("-")[0]


def _spread(values: dict[str, tuple[float, float]]) -> float:
    return max(value for value, _ in values.values()) - min(value for value, _ in values.values())
