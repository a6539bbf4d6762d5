"""Lists of dicts, and JSON files of them. Each is a step, a whole episode, or a batch of steps."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmmr_torch.data.readers.options import Options
from qmmr_torch.data.readers.packed import is_packed, unpack
from qmmr_torch.data.readers.table import Table
from qmmr_torch.data.readers.text_files import open_text
from qmmr_torch.errors import InputError

BYTES_PER_CHARACTER = 16  # of memory, once every value is a Python object
GAP = re.compile(r"[\s\ufeff]*")


def read_json(path: Path, options: Options) -> tuple[list[Any], np.ndarray | None]:
    """The values of a file with one on each line, and their lines; or the items of a file that is one list."""
    file = open_text(path, options.encoding, lambda size, lines: size * BYTES_PER_CHARACTER)
    text, decoder = b"".join(file.blocks()).decode(), json.JSONDecoder()
    records, lines, line, start, position = [], [], 1, 0, 0
    while (position := GAP.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        line, start = line + text.count("\n", start, position), position
        try:
            record, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise InputError(
                f"Row {error.lineno} is not valid JSON: {error.msg} at character {error.colno}."
            ) from error
        records.append(_from_rllib(record, line) if isinstance(record, dict) else record)
        lines.append(line)
    if len(records) == 1 and isinstance(records[0], list):
        return records[0], None
    return records, np.array(lines, np.int64)


def are_rows(items: Sequence[Any], options: Options) -> bool:
    """Whether a list holds dicts with one reward each, as opposed to episodes or batches."""
    if not items or not isinstance(items[0], Mapping):
        return False
    first = flattened(items[0])
    rewards = [(name, first[name]) for name in options.matches("reward", list(first))]
    if not rewards:
        return not any(name.startswith("steps") and np.iterable(value) for name, value in first.items())
    # TorchRL gives one step's reward the shape [1].
    return all(
        np.shape(value) == (1,) if name.startswith("next") and _is_sequence(value) else not _is_sequence(value)
        for name, value in rewards
    )


def table_of_rows(rows: Sequence[Any], options: Options, lines: np.ndarray | None = None, items: bool = False) -> Table:
    """A dict within a row gives columns such as observation_speed. `items` are those of a JSON list."""

    def place(row: int) -> str:
        return f"item {row + 1}" if items else f"row {row if lines is None else lines[row]}"

    for index, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise InputError(f"Every row must be an object with named values, but {place(index)} is {row!r:.60}.")
    if groups := {key_name(key) for row in rows[:100] for key, value in row.items() if isinstance(value, Mapping)}:
        rows = [flattened(row) for row in rows]
    keys = {key_name(key): key for key in dict.fromkeys(key for row in rows for key in row)}
    # A dict that is null in some row has left its own name behind.
    names = [name for name in keys if name not in groups or any(row.get(keys[name]) is not None for row in rows)]
    table = Table(names, len(rows), lambda name: [row.get(keys[name]) for row in rows], place, decimal=options.decimal)
    table = replace(table, keyed=True, groups=sorted(groups))
    if items:
        return replace(table, lines=range(1, len(rows) + 1), unit="item")
    return table if lines is None else replace(table, lines=lines, unit="line")


def flattened(row: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one, with their keys joined by underscores."""
    flat: dict[str, Any] = {}
    for key, value in row.items():
        name = f"{prefix}{key_name(key)}"
        flat |= flattened(value, f"{name}_") if isinstance(value, Mapping) else {name: value}
    return flat


def key_name(key: Any) -> str:
    """A key as text. TorchRL writes the path to a nested one as a tuple."""
    return ".".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(np.ndim(value))


def _from_rllib(record: dict[str, Any], line: int) -> dict[str, Any]:
    if record.get("type") == "MultiAgentBatch" and isinstance(batches := record.get("policy_batches"), dict):
        if len(batches) != 1:
            raise InputError(f"Row {line} holds the steps of {len(batches)} policies. Only one agent's logs are read.")
        (record,) = batches.values()
    if not any(map(is_packed, record.values())):
        return record
    return {name: unpack(value) if is_packed(value) else value for name, value in record.items()}
