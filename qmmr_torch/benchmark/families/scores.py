"""The figures and tables of the generated families. Errors and widths are shares of the logged returns' deviation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from qmmr_torch.benchmark import tables
from qmmr_torch.benchmark.families import FAMILIES
from qmmr_torch.benchmark.families.problem import Truth
from qmmr_torch.benchmark.records import Folder, Record
from qmmr_torch.benchmark.runner import TARGET
from qmmr_torch.benchmark.tables import number, percent, with_error

REVEALED = "revealed"  # the default estimator, on logs that show what the family's own hide
PEERS = {"tables": ("doubleml",), "records": ("quick", "neural_fqe"), "memory": (REVEALED,), "pixels": (REVEALED,)}
GROWTH, GROWN = 16, "records-x16"
FEWEST_OF_A_KIND = 5

_LEGEND = (
    "Errors and half-widths are divided by the true standard deviation of the logged returns. *RMSE*, *coverage*, "
    "*half-width* (the median) and *reliable* are of the problems whose logs cover the target, and *flagged* is the "
    "share of the others that are not marked reliable. *Reliable misses* are the runs of either sort that are marked "
    "reliable and whose 95% interval misses. A ratio is of RMSEs on the covered problems that both estimators "
    f"answered, ± one standard error. A worst kind has at least {FEWEST_OF_A_KIND} problems. Seconds are medians."
)
_COLUMNS = ["RMSE", "coverage", "half-width / RMSE", "reliable", "flagged", "reliable misses"]


@dataclass(frozen=True)
class Run:
    """One estimator's answer to one problem, beside the truth."""

    record: Record
    truth: Truth

    @property
    def error(self) -> float:
        """An estimate that is no number counts as infinitely wrong."""
        estimate = self.record.outcomes[TARGET].estimate
        return (estimate - self.truth.value) / self.truth.deviation if math.isfinite(estimate) else math.inf

    @property
    def interval(self) -> tuple[float, float] | None:
        return self.record.outcomes[TARGET].interval

    @property
    def reliable(self) -> bool | None:
        return self.record.outcomes[TARGET].reliable

    @property
    def half_width(self) -> float:
        return (self.interval[1] - self.interval[0]) / 2 / self.truth.deviation if self.interval else math.nan

    @property
    def holds(self) -> bool:
        return self.interval is not None and self.interval[0] <= self.truth.value <= self.interval[1]


@dataclass(frozen=True)
class Score:
    """Of one estimator. A figure that it cannot have is NaN."""

    rmse: float
    coverage: float
    half_width: float
    reliable: float
    flagged: float
    reliable_runs: int
    reliable_misses: int


def score(runs: Sequence[Run]) -> Score:
    covered, judged = [run for run in runs if run.truth.covered], [run for run in runs if run.reliable is not None]
    return Score(
        rmse=math.sqrt(tables.mean([run.error * run.error for run in covered])),
        coverage=tables.mean([run.holds for run in covered if run.interval]),
        half_width=tables.median([run.half_width for run in covered if run.interval]),
        reliable=tables.mean([bool(run.reliable) for run in judged if run.truth.covered]),
        flagged=tables.mean([not run.reliable for run in judged if not run.truth.covered]),
        reliable_runs=sum(bool(run.reliable) for run in judged),
        reliable_misses=sum(bool(run.reliable) and not run.holds for run in judged),
    )


def pairs(runs: Sequence[Run], others: Sequence[Run]) -> list[tuple[Run, Run]]:
    """The covered problems that both answered."""
    by_seed = {run.record.seed: run for run in others}
    return [(run, by_seed[run.record.seed]) for run in runs if run.truth.covered and run.record.seed in by_seed]


def ratio(paired: Sequence[tuple[Run, Run]]) -> tuple[float, float]:
    """The first RMSE over the second, and its standard error by the delta method."""
    with np.errstate(all="ignore"):
        squares = np.square([(one.error, other.error) for one, other in paired])
        (one, other), shares = squares.mean(0), squares / squares.mean(0)
        value = float(np.sqrt(one / other))
        return value, value / 2 * tables.mean_and_error(shares[:, 0] - shares[:, 1])[1]


def worst_kind(paired: Sequence[tuple[Run, Run]], aspect: str | None = None) -> tuple[float, str]:
    """The highest ratio among the kinds of one aspect, or of all, and that kind."""
    kinds = [kind for kind in _kinds([run for run, _ in paired]) if aspect in (None, kind[0])]
    groups = {", ".join(kind): [pair for pair in paired if kind in pair[0].truth.kinds.items()] for kind in kinds}
    found = [(ratio(own)[0], name) for name, own in groups.items() if len(own) >= FEWEST_OF_A_KIND]
    return max(found, default=(math.nan, ""))


def report(folder: Folder, groups: tables.Groups) -> list[str]:
    records: dict[str, dict[str, list[Record]]] = {task: {} for task in (*FAMILIES, GROWN)}
    for record in (record for group in groups.values() for own in group.values() for record in own):
        records[record.task].setdefault(record.estimator, []).append(record)
    parts = ["# Generated families", _LEGEND]
    for family in (family for family in FAMILIES if records[family]):
        own = {name: records[family][name] for name in sorted(records[family], key=tables.estimator_order)}
        runs = {name: _runs(folder, family, each) for name, each in own.items()}
        rows = [[name, tables.runs(own[name]), *_cells(score(runs[name])), *tables.times(own[name])] for name in own]
        parts += [f"## {family}", tables.markdown(["estimator", "runs", *_COLUMNS, *tables.TIME_COLUMNS], rows)]
        parts += [*_against_peers(runs, PEERS[family]), _by_kind(runs), *tables.refusals(own)]
        for name, grown in records[GROWN].items() if family == "records" else ():
            paired = pairs(runs.get(name, []), _runs(folder, family, grown))
            fall = tables.median([np.divide(small.half_width, large.half_width) for small, large in paired])
            parts.append(
                f"With {GROWTH} times the episodes, the interval of `{name}` is {number(fall, 2)} times narrower (the "
                f"median), and holds in {sum(large.holds for _, large in paired)} of {len(paired)} problems."
            )
    return parts


def _runs(folder: Folder, family: str, records: list[Record]) -> list[Run]:
    facts = [(record, folder.facts(family, record.seed)) for record in records if record.outcomes]
    return [Run(record, Truth(*(own[field.name] for field in fields(Truth)))) for record, own in facts]


def _cells(found: Score) -> list[str]:
    return [
        number(found.rmse, 3),
        percent(found.coverage),
        number(found.half_width / found.rmse if found.rmse else math.nan, 2),
        percent(found.reliable),
        percent(found.flagged),
        _misses(found),
    ]


def _misses(found: Score) -> str:
    return f"{found.reliable_misses} of {found.reliable_runs}" if found.reliable_runs else percent(math.nan)


def _against_peers(runs: dict[str, list[Run]], peers: Sequence[str]) -> list[str]:
    rows = []
    for name, peer in ((name, peer) for name in runs if name not in peers for peer in peers):
        if paired := pairs(runs[name], runs.get(peer, [])):
            worst = [worst_kind(paired, aspect) for aspect in (None, "columns")]
            cells = [f"{number(value, 2)} ({kind})" if kind else number(value, 2) for value, kind in worst]
            rows.append([f"{name} / {peer}", str(len(paired)), with_error(*ratio(paired)), *cells])
    return [tables.markdown(["ratio", "problems", "pooled", "worst kind", "worst columns"], rows)] if rows else []


def _by_kind(runs: dict[str, list[Run]]) -> str:
    """Each estimator's RMSE, and the first one's verdicts."""
    rows = []
    for kind in _kinds([run for own in runs.values() for run in own if run.truth.covered]):
        own = [[run for run in each if kind in run.truth.kinds.items()] for each in runs.values()]
        found = [score(each) for each in own]
        errors, count = [number(each.rmse, 2) for each in found], sum(run.truth.covered for run in own[0])
        rows.append([", ".join(kind), str(count), *errors, percent(found[0].reliable), _misses(found[0])])
    first = next(iter(runs))
    return tables.markdown(["RMSE by kind", "problems", *runs, f"{first}: reliable", "reliable misses"], rows)


def _kinds(runs: Sequence[Run]) -> list[tuple[str, str]]:
    return sorted({kind for run in runs for kind in run.truth.kinds.items()})
