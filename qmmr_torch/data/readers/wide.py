"""Tables with one row a person and columns for each visit, such as L1, A1, L2, A2 and Y, as one row a visit."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmmr_torch.data.readers.cells import Cells, empty_rows
from qmmr_torch.data.readers.options import TYPES, Options, Roles
from qmmr_torch.data.readers.parts import concatenated
from qmmr_torch.data.readers.table import Table
from qmmr_torch.errors import InputError, advice

BY_VISIT = ("observation", "covariate", "action", "reward")
Series = dict[str, list[str | None]]  # for each quantity that changes, its column at each visit


def visit_of(name: str) -> tuple[str, int | None]:
    """A name without its last number, and that number: bp and 2 for bp_2."""
    match = re.fullmatch(r"(.*?)(\d{1,9})(\D*)", name.strip())
    stem = match and "_".join(filter(None, (part.strip("_.- ") for part in (match[1], match[3]))))
    return (stem, int(match[2])) if match and stem else (name, None)


def are_interleaved(names: list[str], roles: Roles) -> bool:
    """Whether observations lie between the actions, as they do where the columns are in the order of time."""
    actions = [names.index(name) for name in roles["action"]]
    return any(min(actions) < names.index(name) < max(actions) for name in roles.get("observation", ()))


def stacked(table: Table, roles: Roles, options: Options) -> tuple[Table, Roles, np.ndarray]:
    """The table of visits, its roles, and each person's number of visits. A single reward comes at the last one."""
    series = _by_numbers(table.names, roles) if options.wide is True else _as_listed(options.wide, roles)
    stem_of = {name: stem for stem, names in series.items() for name in names if name is not None}
    if clash := set(series) & (set(table.names) - set(stem_of)):
        raise InputError(f"Column {min(clash)!r} has the name that the columns of its visits would get. Rename it.")
    new = {role: list(dict.fromkeys(stem_of.get(name, name) for name in names)) for role, names in roles.items()}
    if len(new["reward"]) > 1 or not set(new["action"]) <= set(series):
        raise InputError(f"Each visit needs its own action, and one reward at most. {_explicit()}")
    count, people = len(next(iter(series.values()))), table.rows
    shown = [names for stem, names in series.items() if stem not in new["reward"]]
    seen = [[~empty_rows(table, name) for names in shown if (name := names[visit])] for visit in range(count)]
    lengths = np.max([np.any(each, 0) * (visit + 1) for visit, each in enumerate(seen)], 0).clip(min=1)

    @functools.cache
    def fetch(name: str) -> Any:
        if name in series:
            return concatenated([table.cells(each) if each else [None] * people for each in series[name]])
        if name not in new["reward"]:
            return concatenated([table.cells(name)] * count)
        paid = np.where(np.arange(count)[:, None] == lengths - 1, Cells(table, name, gaps=True).scalars(), 0)
        return np.ma.masked_invalid(paid.ravel())

    for visit in range(count):
        names = ", ".join(name for each in series.values() if (name := each[visit]))
        table.findings.notes.append(f"Step {visit} is the visit with the columns {names}.")
    long = replace(
        table,
        names=list(dict.fromkeys(stem_of.get(name, name) for name in table.names)),
        length=count * people,
        fetch=fetch,
        locate=lambda row: f"{table.place(row % people)}, visit {row // people + 1}",
        lines=np.tile(table.line_numbers(np.arange(people)), count),
        unordered_parts=None,
        index=None,
    )
    owners, visits = np.nonzero(np.arange(count) < lengths[:, None])
    return long.take(visits * people + owners), new, lengths


def _by_numbers(names: list[str], roles: Roles) -> Series:
    """The numbers in the actions' names are the visits. Columns without one are known from the start."""
    visits = sorted({number for name in roles["action"] if (number := visit_of(name)[1]) is not None})
    if len(visits) < 2:
        raise InputError(f"The actions' names do not number two visits or more: {roles['action']}. {_explicit()}")
    first_action = min(map(names.index, roles["action"]))
    series: Series = {}
    for role in BY_VISIT:
        stems: dict[str, dict[int, str]] = {}
        for name in roles.get(role, ()):
            stem, number = visit_of(name)
            if number is not None:
                stems.setdefault(stem, {})[number] = name
        for stem, own in stems.items():
            at_start = are_interleaved(names, roles) and max(map(names.index, own.values())) < first_action
            if at_start or (len(own) == 1 and (role == "reward" or min(own) not in visits[1:])):
                continue
            if not set(own) <= set(visits) and len(own) != len(visits):
                raise InputError(f"The columns {list(own.values())} do not match the visits {visits}. {_explicit()}")
            series[stem] = [own.get(number) for number in (visits if set(own) <= set(visits) else sorted(own))]
    return series


def _as_listed(visits: Any, roles: Roles) -> Series:
    known = {name for role, names in roles.items() if role not in TYPES for name in names}
    lists = [each for each in visits if isinstance(each, Sequence) and not isinstance(each, str)]
    if len(lists) < max(2, len(visits)) or len({len(each) for each in lists}) > 1 or not lists[0]:
        raise InputError(f"wide needs two visits or more, with equally many columns. {_explicit()}")
    if stray := [name for each in lists for name in each if name is not None and name not in known]:
        raise InputError(f"wide lists {stray[0]!r}, which has no role. Name it among the columns too.")
    series = [list(names) for names in zip(*lists, strict=True) if any(names)]
    firsts = [next(filter(None, names)) for names in series]
    stems = [visit_of(name)[0] for name in firsts]
    return dict(zip(stems if len(set(stems)) == len(stems) else firsts, series, strict=True))


def _explicit() -> str:
    return f"List each visit's columns in the same order, as in {advice(wide=[['L1', 'A1'], ['L2', 'A2']])}."
