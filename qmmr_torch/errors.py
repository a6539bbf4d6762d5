"""The one error that bad input raises, the advice in messages, and the late import of extras."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """The data, the policy or a setting cannot be used. The message names the cause and the place."""


class Call:
    """An object for advice to recommend, such as Call("Exact", penalty=1e-5)."""

    def __init__(self, name: str, /, *values: Any, **settings: Any) -> None:
        self.name, self.values, self.settings = name, values, settings

    def __repr__(self) -> str:
        return f"{self.name}({_as_arguments(self.values, self.settings)})"


# From objects and settings to the words of a command, or to "" if a command has no such setting.
Wording = Callable[[tuple[Call, ...], dict[str, Any]], str]
_COMMAND: ContextVar[Wording | None] = ContextVar("wording", default=None)


def advice(*objects: Call, **settings: Any) -> str:
    """What a message recommends, as the user would type it. `...` stands for a value of their own."""
    wording = _COMMAND.get()
    return (wording and wording(objects, settings)) or _as_arguments(objects, settings)


def either(python: str, command: str) -> str:
    """Advice that is no setting, in the form for a caller from Python or for the user of a command."""
    return python if _COMMAND.get() is None else command


@contextmanager
def advice_worded(wording: Wording) -> Iterator[None]:
    """Let a command spell the settings in its own way."""
    token = _COMMAND.set(wording)
    try:
        yield
    finally:
        _COMMAND.reset(token)


def _as_arguments(values: tuple[Any, ...], settings: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key!r}: {shown(part)}" for key, part in value.items()) + "}"
        return "..." if value is ... else repr(value)

    return ", ".join([*map(shown, values), *(f"{name}={shown(value)}" for name, value in settings.items())])


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that only some users need, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). In the qmmr-torch folder, run: pip install '.[{extra}]'"
        ) from error
