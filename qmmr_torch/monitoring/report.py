"""One HTML page about a result or a comparison. It loads nothing and runs no script."""

import importlib.metadata
import itertools
import json
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from qmmr_torch.files import write_text
from qmmr_torch.monitoring import svg
from qmmr_torch.monitoring.charts import Chart
from qmmr_torch.monitoring.figures import LEVEL_CURVES, Baselines, comparison_charts, result_charts, thinnest_steps
from qmmr_torch.results.result import Comparison, Result
from qmmr_torch.results.rounding import rounded
from qmmr_torch.results.summary import comparison_summary, differences_table, result_summary
from qmmr_torch.results.typesetting import Table, as_html, escaped

PACKAGES = ("qmmr-torch", "torch", "numpy", "gymnasium", "hydra-core")
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 960px; margin: 0 auto;
  padding: 24px 20px 60px }
h1 { font-size: 26px; margin: 0 0 12px }
h2 { font-size: 19px; margin: 32px 0 12px; padding-top: 14px; border-top: 1px solid #ddd }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 3px 20px 3px 0; vertical-align: top; overflow-wrap: anywhere }
ul { margin: 4px 0; padding-left: 20px }
.facts { font-size: 16px }
.table, .notes, .warnings, .facts { margin: 0 0 16px }
.table { overflow-x: auto }
.table table { width: 100%; font-size: 14px }
.table tr { border-bottom: 1px solid #eee }
.table th { color: #555; font-weight: 500 }
.table td { min-width: 3em }
.grid td:first-child { white-space: nowrap }
.notes { font-size: 14px; color: #444 }
.warnings { background: #fdf1e8; border-left: 4px solid #d55e00; padding: 8px 14px }
.grid { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(400px, 100%), 1fr)); gap: 0 36px }
figure { margin: 0 0 20px; break-inside: avoid }
.intervals { grid-column: 1 / -1 }
figcaption { font-size: 13px; color: #555 }
details { border-bottom: 1px solid #eee; padding: 6px 0 }
summary { cursor: pointer; overflow-wrap: anywhere }
details[open] summary { font-weight: bold; margin-bottom: 12px }
details h2 { font-size: 16px; margin-top: 16px }
"""


def write_report(
    path: str | os.PathLike[str],
    result: Result | Comparison,
    *,
    baselines: Baselines | None = None,
    true_value: float | None = None,
    config: Mapping[str, Any] | None = None,
) -> None:
    """Write the page, atomically.

    Args:
        baselines: other estimates to show beside ours, as name: (estimate, interval or None).
        true_value: the target's value, where a simulator tells it.
        config: whatever else reproduces the run, such as the source of the logs and the policy. It may be nested.
    """
    if isinstance(result, Result):
        title, body = "Policy evaluation", _result(result, baselines, true_value)
        tables = [_settings(result)]
    else:
        title, body = "Policy comparison", _comparison(result, baselines, true_value)
        tables = [_settings(*result.results.values())]
    tables += [Table("Configuration", ["key", "value"], list(_flattened(config or {}))), _versions()]
    page = f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title} with Q-MMR</title>
<style>{STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{body}
<h2>To reproduce it</h2>
<div class="grid">{"".join(table.html() for table in tables)}</div>
</body>
</html>
"""
    write_text(Path(path).expanduser(), page)


def _result(result: Result, baselines: Baselines | None = None, true_value: float | None = None) -> str:
    charts = result_charts(result, baselines, true_value)
    *answers, notes = result_summary(result)
    return "\n".join(
        [
            as_html(answers),
            _grid(charts, "estimate"),
            notes.html(),
            "<h2>Step by step</h2>",
            _grid(charts, "rewards", *LEVEL_CURVES),
            "<h2>Where the logs are thin</h2>",
            _grid(charts, "leverage", "unsupported"),
            thinnest_steps(result).html(),
            _grid(charts, "influence"),
        ]
    )


def _comparison(comparison: Comparison, baselines: Baselines | None, true_value: float | None) -> str:
    charts = comparison_charts(comparison, baselines, true_value)
    *answers, notes = comparison_summary(comparison)
    parts = [
        as_html(answers),
        _grid(charts, "estimate", "gain"),
        notes.html(),
        "<h2>Step by step</h2>",
        _grid(charts, "rewards", *LEVEL_CURVES),
        "<h2>In detail</h2>",
    ]
    for name, result in comparison.results.items():
        heading = f"{name}: {rounded(result.estimate, result.interval)}{'' if result.reliable else ', not reliable'}"
        parts.append(_folded(heading, _result(result) + _settings(result).html()))
    if len(comparison.results) > 2:
        pairs = itertools.combinations(comparison.ranking, 2)
        parts.append(_folded("Every pair", differences_table(comparison, "Paired differences", pairs).html()))
    return "\n".join(parts)


def _grid(charts: dict[str, Chart], *names: str) -> str:
    return f'<div class="grid">{"".join(svg.figure(charts[name]) for name in names)}</div>'


def _folded(heading: str, content: str) -> str:
    return f"<details><summary>{escaped(heading)}</summary>{content}</details>"


def _settings(*results: Result) -> Table:
    """The settings that these results share."""
    first, *others = (list(_flattened(result.settings)) for result in results)
    return Table("Settings", ["key", "value"], [row for row in first if all(row in rows for rows in others)])


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    """Dotted keys, as Hydra's overrides have them."""
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)
            yield [f"{prefix}{key}", text]


def _versions() -> Table:
    rows = [["Python", platform.python_version()], ["system", f"{platform.system()} {platform.machine()}"]]
    for package in PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            rows.append([package, importlib.metadata.version(package)])
    return Table("Versions", ["name", "version"], rows)
