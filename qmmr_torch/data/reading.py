"""The record of how logs were read: which column had which role, and what the reader did on the way."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


class ReadingWarning(UserWarning):
    """A sign that logs were misread. It stays with them in `Episodes.reading_warnings`."""


@dataclass(frozen=True)
class Column:
    """A column, or an array, that has a role.

    Attributes:
        kind: what its cells hold: "numbers", "whole numbers", "true or false", "text", "one-hot rows", or "numbered
            labels" for whole numbers that were given codes like text. Other roles' columns have other words.
        shape: of one cell.
        words: for "true or false" written as words such as no and yes, the words for 0 and 1.
    """

    name: str
    role: str
    kind: str = "numbers"
    shape: tuple[int, ...] = ()
    words: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number of entries that it takes in a row."""
        return math.prod(self.shape)


@dataclass(frozen=True)
class Reading:
    """What `Episodes.describe` shows, and `policies.Named` needs to give columns their names back.

    Attributes:
        columns: the observation's and the action's come in the order of their entries.
        ignored: the columns without a role.
        notes: sentences about what the reader did, such as sorting rows or dropping fillers.
        episode_labels: the episodes' ids, if they are not whole numbers; `Episodes.episode_ids` indexes them.
        unit: what `Episodes.first_lines` counts: "line" from 1 in a text file, or "row".
        has_gaps: whether observations may hold NaN for values that were not logged.
        by_key_order: whether only the order of a record's keys gave the observation's columns theirs.
    """

    columns: tuple[Column, ...] = ()
    ignored: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    episode_labels: tuple[str, ...] = ()
    unit: str = "row"
    has_gaps: bool = False
    by_key_order: bool = False

    def of(self, role: str) -> list[Column]:
        """The columns that have a role."""
        return [column for column in self.columns if column.role == role]

    @staticmethod
    def restore(stored: Mapping[str, Any]) -> "Reading":
        """The inverse of `dataclasses.asdict` after a trip through JSON."""
        columns = tuple(Column(**_with_tuples(column)) for column in stored["columns"])
        return Reading(**_with_tuples({**stored, "columns": columns}))


def _with_tuples(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}
