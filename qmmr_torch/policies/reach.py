"""What a callable holds or refers to, such as its networks and its random generators."""

import functools
import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any


def reachable(holder: object, kinds: Any, depth: int) -> Iterator[Any]:
    """The instances of `kinds` within `depth` references, as `network` is in `lambda x: Normal(network(x), 1)`."""
    if isinstance(holder, kinds):
        yield holder
    elif depth:
        for part in _parts(holder):
            yield from reachable(part, kinds, depth - 1)


def _parts(holder: object) -> list[object]:
    if isinstance(holder, functools.partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if inspect.ismethod(holder):
        return [holder.__self__]
    if inspect.isfunction(holder):
        parts = [holder.__globals__.get(name) for name in holder.__code__.co_names] + list(holder.__defaults__ or ())
        for cell in holder.__closure__ or ():
            with suppress(ValueError):  # a variable that is not assigned yet
                parts.append(cell.cell_contents)
        return parts
    if inspect.ismodule(holder) or inspect.isclass(holder):
        return []
    return list(getattr(holder, "__dict__", {}).values())
