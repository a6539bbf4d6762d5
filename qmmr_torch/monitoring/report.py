"""One HTML page about a result or a comparison. It loads nothing and runs no script.

The page is a list of blocks, which results/templates/ sets. A new part is one more block in `_result` or `_comparison`.
"""

import importlib.metadata
import itertools
import json
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from qmmr_torch import __version__
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.files import write_text
from qmmr_torch.monitoring.charts import Chart, Curves
from qmmr_torch.monitoring.figures import STEP_CURVES, Baselines, comparison_charts, result_charts, thinnest_steps
from qmmr_torch.monitoring.plotting import Pictures
from qmmr_torch.results.comparison_summary import comparison_summary, differences_table, signal_differences_table
from qmmr_torch.results.decision_summary import confounding_blocks, episodes_table
from qmmr_torch.results.findings import Findings, Ranked
from qmmr_torch.results.rounding import digits, rounded
from qmmr_torch.results.summary import result_summary
from qmmr_torch.results.typesetting import Block, Facts, Section, Table, render
from qmmr_torch.solvers.projected_gradient import ProjectedGradient

PACKAGES = ("torch", "numpy", "gymnasium", "hydra-core")
# The settings whose change the summary does not already show, with `evaluate`'s defaults.
DEFAULTS = {
    "reward_range": None,
    "discriminator": repr(Neural()),
    "solver": repr(ProjectedGradient()),
    "stationary": False,
    "history": 0,
    "seed": 0,
}


def write_report(
    path: str | os.PathLike[str],
    result: Findings | Ranked,
    *,
    baselines: Baselines | None = None,
    true_value: float | None = None,
    config: Mapping[str, Any] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> None:
    """Write the report on a `Result` or a `Comparison`, atomically.

    Args:
        path: the HTML file.
        result: what `evaluate` or `compare` returned.
        baselines: other estimates to show beside ours, as name: (estimate, interval or None).
        true_value: the target's value, where a simulator tells it.
        config: whatever else reproduces the run, such as the source of the logs and the policy. It may be nested.
        defaults: for a `config` that holds every setting, their defaults. Settings that equal them are folded away.
    """
    if isinstance(result, Findings):
        title, (blocks, method), settings = "Policy evaluation", _result(result, baselines, true_value), result.settings
    else:
        title, (blocks, method) = "Policy comparison", _comparison(result, baselines, true_value)
        shared = result.first.settings.items()
        settings = {k: value for k, value in shared if all(r.settings.get(k) == value for r in result.results.values())}
    method.append(Section("To reproduce it", _reproduction(settings, config or {}, defaults)))
    blocks.append(Section("Technical details: the weights, the worst-case bound and the settings", method, folded=True))
    write_text(Path(path).expanduser(), render("report.html", title=title, blocks=blocks))


def _result(result: Findings, baselines: Baselines | None, true_value: float | None) -> tuple[list[Block], list[Block]]:
    """What the person who decides needs, and what is folded away for the one who checks the method."""
    charts = result_charts(result, baselines, true_value)
    *answers, notes, theory = result_summary(result)
    shown = [
        *answers,
        _pictures(result, charts, "estimate", "rewards", *_asked_for(charts)),
        notes,
        *_titled("What could make it wrong", [*confounding_blocks(result), episodes_table(result)]),
        Section("Where the logs are thin", _thin(result, charts, "effective_sample_size", "leverage", "unsupported")),
    ]
    return shown, [*_by_step(result, charts, "matching_loss", "second_moment"), theory]


def _comparison(
    comparison: Ranked, baselines: Baselines | None, true_value: float | None
) -> tuple[list[Block], list[Block]]:
    charts = comparison_charts(comparison, baselines, true_value)
    *answers, notes, theory = comparison_summary(comparison)
    details: list[Block] = []
    for name, result in comparison.results.items():
        heading = f"{name}: {rounded(result.estimate, result.interval)}{'' if result.reliable else ', not reliable'}"
        (_, *own, _), drawn = result_summary(result), result_charts(result)
        parts = [
            Facts(
                [("Policy", result.policy), ("Intervals", "each holds by itself, as if no other were tried")], "subject"
            ),
            *own,
            _pictures(result, drawn, *(name for name in _asked_for(drawn) if name not in charts)),
            *confounding_blocks(result),
            *_thin(result, drawn, "unsupported"),
            _table("Settings", result.settings),
        ]
        details.append(Section(heading, parts, folded=True))
    if len(comparison.results) > 2:
        pairs = list(itertools.combinations(comparison.ranking, 2))
        tables: list[Block] = [differences_table(comparison, "Paired differences", pairs)]
        details.append(Section("Every pair", [*tables, signal_differences_table(comparison, pairs)], folded=True))
    shown = [
        *answers,
        _pictures(comparison.first, charts, "estimate", "gain", "rewards", *_asked_for(charts)),
        notes,
        Section("In detail", details),
    ]
    return shown, [*_by_step(comparison.first, charts, *STEP_CURVES), theory]


def _asked_for(charts: dict[str, Chart]) -> list[str]:
    return [name for name in charts if name.startswith(("running_", "groups", "distribution", "signal "))]


def _titled(title: str, blocks: list[Block]) -> list[Block]:
    return [Section(title, blocks)] if any(block.text() for block in blocks) else []


def _by_step(result: Findings, charts: dict[str, Chart], *names: str) -> list[Block]:
    """One step makes no curves, so the first policy's numbers stand in their place."""
    if result.horizon > 1:
        return [Section("The weights, step by step", [_pictures(result, charts, *names)])]
    noise = "" if result.matching_noise is None else digits(float(result.matching_noise[0]))
    loss = f"{digits(float(result.matching_loss[0]))}, in units of return"
    return [Facts([("Matching loss", loss), ("Sampling noise alone", noise)], "subject")]


def _thin(result: Findings, charts: dict[str, Chart], *names: str) -> list[Block]:
    columns = [name for name in charts if name.startswith(("shortfall ", "balance"))]
    return [_pictures(result, charts, *columns, "influence", *names), thinnest_steps(result)]


def _pictures(result: Findings, charts: dict[str, Chart], *names: str) -> Pictures:
    """Less the curves over the steps, if there is only one step."""
    chosen = [charts[name] for name in names]
    return Pictures(
        [each for each in chosen if result.horizon > 1 or not (isinstance(each, Curves) and each.x_label == "step")]
    )


def _reproduction(
    settings: Mapping[str, Any], config: Mapping[str, Any], defaults: Mapping[str, Any] | None
) -> list[Block]:
    """What was chosen for this run, and folded below it everything else."""
    if defaults is None:
        chosen = {key: settings[key] for key, value in DEFAULTS.items() if settings.get(key, value) != value}
        changed = [*_flattened(config), *_flattened(chosen)]
    else:
        usual = list(_flattened(defaults))
        changed = [row for row in _flattened(config) if row not in usual]
    rest: list[Block] = [_table("Configuration", {} if defaults is None else config), _table("Estimator", settings)]
    return [
        Table("What differs from the defaults", ["setting", "value"], changed),
        Section("All settings", rest, folded=True),
        Section("Versions", [Table("Software", ["name", "version"], _versions())], folded=True),
    ]


def _table(title: str, values: Mapping[str, Any]) -> Table:
    return Table(title, ["setting", "value"], list(_flattened(values)))


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    """Dotted keys, as Hydra's overrides have them."""
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)
            yield [f"{prefix}{key}", text]


def _versions() -> list[list[str]]:
    rows = [["qmmr-torch", __version__], ["Python", platform.python_version()]]
    for package in PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            rows.append([package, importlib.metadata.version(package)])
    return [*rows, ["system", f"{platform.system()} {platform.machine()}"]]
