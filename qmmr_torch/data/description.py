"""The words of `Episodes.describe`."""

from collections.abc import Mapping, Sequence

import numpy as np

from qmmr_torch.data.reading import Column, Reading
from qmmr_torch.data.spaces import Layout, Space, named_leaves

SHORT_LIST = 8
LONG_LIST = 40
# The roles that decide which rows make an episode, and what it counts for.
STRUCTURE = (
    "episode",
    "environment",
    "step",
    "time",
    "terminated",
    "truncated",
    "done",
    "cluster",
    "weight",
    "covariate",
)


def overview(
    lengths: np.ndarray, terminated: int, lost: int, clusters: np.ndarray | None, weights: np.ndarray | None
) -> str:
    """The episodes, their lengths and their endings, in one line."""
    if not len(lengths):
        return "No episodes"
    span = counted(lengths.max(), "step")
    if lengths.min() < lengths.max():
        span = f"{lengths.min():,} to {span} (median {np.median(lengths):g})"
    line = f"{counted(len(lengths), 'episode')} of {span}, {counted(lengths.sum(), 'step')} in all; "
    line += f"{terminated:,} terminated, {len(lengths) - terminated:,} truncated"
    line += f", {lost:,} of them lost before an outcome" * bool(lost)
    if clusters is not None:
        line += f"; {counted(len(np.unique(clusters)), 'cluster')}"
    if weights is not None:
        line += f"; weights from {weights.min():g} to {weights.max():g}"
    return line


def short_form(reading: Reading, categories: Mapping[str, list[str]], layout: Layout, actions: Space) -> list[str]:
    """The roles, the observation and the action, and any ignored columns and notes."""

    def names(role: str) -> str:
        return listed([column.name for column in reading.of(role)], SHORT_LIST)

    labels = [categories.get(column.name) for column in reading.of("action")]
    action = _codes(labels[0], SHORT_LIST) if len(labels) == 1 and labels[0] else _space(actions)
    if not reading.columns:
        return [f"observation: {_layout(layout)}; action: {action}"]
    lines = [
        "; ".join(f"{role}: {names(role)}" for role in (*STRUCTURE, "reward") if reading.of(role)),
        f"observation: {names('observation') or 'none'}; action: {names('action')} ({action})",
    ]
    return lines + [f"ignored: {listed(reading.ignored, SHORT_LIST)}"] * bool(reading.ignored) + list(reading.notes[:3])


def long_form(reading: Reading, categories: Mapping[str, list[str]], layout: Layout, actions: Space) -> list[str]:
    """Every column with its role and type, the labels' codes, the ignored columns and the reader's notes."""
    lines = [f"Observation: {_layout(layout)}", f"Action: {_space(actions)}"]
    rows = [("column", "role", "read as")]
    for role in dict.fromkeys(column.role for column in reading.columns):
        space = {"observation": layout, "action": actions}.get(role)
        columns, first = reading.of(role), 0
        whole = isinstance(space, Space) and space.size == sum(column.size for column in columns)
        for column in columns:
            counts = space.counts[first : first + column.size] if isinstance(space, Space) and whole else None
            entries = f"[{first}]" if column.size == 1 else f"[{first}:{first + column.size}]"
            rows.append((_shown(column.name), role + entries * (len(columns) > 1), _kind(column, counts)))
            first += column.size
    if reading.columns:
        widths = [max(len(row[side]) for row in rows) for side in (0, 1)]
        lines += ["", *(f"{name:{widths[0]}}  {role:{widths[1]}}  {kind}" for name, role, kind in rows), ""]
    lines += [f"Codes of {_shown(name)}: {_codes(labels, LONG_LIST)}" for name, labels in categories.items()]
    if reading.columns:
        lines.append(f"Ignored columns: {listed(reading.ignored, len(reading.ignored)) or 'none'}")
    return lines + list(reading.notes)


def counted(count: int | np.integer, noun: str) -> str:
    """As in 1 step and 1,200 steps."""
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def listed(names: Sequence[str], most: int) -> str:
    """The first names, and how many more there are."""
    return ", ".join(map(_shown, names[:most])) + f" and {len(names) - most:,} more" * (len(names) > most)


def _shown(name: str) -> str:
    """A file's text may hold line breaks or a terminal's control codes."""
    name = name if len(name) <= 60 else f"{name[:57]}..."
    return name if name and name.isprintable() else repr(name)


def _codes(labels: list[str], most: int) -> str:
    shown = ", ".join(f"{code} = {_shown(label)}" for code, label in enumerate(labels[:most]))
    return shown + f" and {len(labels) - most:,} more" * (len(labels) > most)


def _kind(column: Column, counts: tuple[int, ...] | None) -> str:
    kind = f"{column.words[0]} = 0, {column.words[1]} = 1" if column.words else column.kind
    kind += f", {list(column.shape)} in a row" * bool(column.shape)
    if counts is None:
        return kind
    if not any(counts):
        return f"{kind}: a quantity"
    return (
        f"{kind}: {counts[0]:,} categories" if len(counts) == 1 else f"{kind}: {sum(map(bool, counts))} are categories"
    )


def _layout(layout: Layout) -> str:
    parts = [f"{path} {_space(space)}".strip() for path, space in named_leaves(layout, "")]
    return listed(parts, SHORT_LIST) if len(parts) > 1 else parts[0]


def _space(space: Space) -> str:
    if space.image:
        return f"an image of shape {list(space.shape)}"
    if space.size == 1 and space.counts:
        return f"{space.counts[0]:,} categories, {space.starts[0]} to {space.starts[0] + space.counts[0] - 1}"
    codes = sum(map(bool, space.counts))
    parts = [counted(count, noun) for count, noun in ((space.size - codes, "real number"), (codes, "code")) if count]
    return " and ".join(parts) + f" of shape {list(space.shape)}" * (len(space.shape) > 1)
