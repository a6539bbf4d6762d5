"""The one error that bad input raises, the advice in it, and the late import of extras."""

import importlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any

Wording = Callable[[Mapping[str, Any]], str]


class InputError(ValueError):
    """The data, the policy or a setting cannot be used. The message names the cause and the place."""


def _as_arguments(settings: Mapping[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key!r}: {shown(part)}" for key, part in value.items()) + "}"
        return "..." if value is ... else repr(value)

    return ", ".join(f"{name}={shown(value)}" for name, value in settings.items())


_WORDING: ContextVar[Wording] = ContextVar("wording", default=_as_arguments)


def advice(**settings: Any) -> str:
    """Settings for a message to recommend, as the user would type them. `...` stands for a value of their own."""
    return _WORDING.get()(settings)


@contextmanager
def advice_worded(wording: Wording) -> Iterator[None]:
    """Let a program that is not called from Python spell the settings in its own way."""
    token = _WORDING.set(wording)
    try:
        yield
    finally:
        _WORDING.reset(token)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that only some users need, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). In the qmmr-torch folder, run: pip install '.[{extra}]'"
        ) from error
