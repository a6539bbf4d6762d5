"""The one error that bad input raises, and the late import of extras."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """The data, the policy or a setting cannot be used. The message names the cause and the place."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that only some users need, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). In the qmmr-torch folder, run: pip install '.[{extra}]'"
        ) from error
