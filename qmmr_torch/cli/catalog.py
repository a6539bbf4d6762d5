"""The settings that conf/ offers, read as plain values. Messages about them need neither Hydra nor torch."""

import copy
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

Settings = dict[str, Any]

_PACKAGE = Path(__file__).absolute().parents[1]
# Inside the package once it is installed, and beside it in a checkout.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# The groups whose options are objects with arguments.
BUILT = ("policy", "discriminator", "solver")


def options(group: str) -> dict[str, Settings]:
    """Each option of a group with its settings, by name."""
    return {path.stem: _own(f"{group}/{path.stem}") for path in sorted((CONF / group).glob("*.yaml"))}


def defaults(program: str) -> Settings:
    """A program's settings when its command changes none."""
    found: Settings = {}
    for entry in _read(program).get("defaults", []):
        if entry == "sources":
            found["data"] = _own(entry)
        elif isinstance(entry, dict):
            [(place, option)] = entry.items()
            group, _, key = place.partition("@")
            if option is not None:
                found[key or group] = found.get(key or group, {}) | _own(f"{group}/{option}")
        elif entry != "_self_":
            found |= defaults(entry)
    return found | _own(program)


def missing_from(given: Mapping[str, Any], usual: Mapping[str, Any]) -> Settings:
    """The settings added since a configuration was saved. An object's own arguments have Python's defaults."""
    found = {key: value for key, value in usual.items() if key not in given}
    for key in ("data", "columns"):
        if isinstance(given.get(key), dict) and key in usual:
            found[key] = missing_from(given[key], usual[key])
    return found


def keys(settings: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Every dotted key, with those that hold others."""
    for key, value in settings.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys(value, f"{prefix}{key}.")


def _own(name: str) -> Settings:
    return copy.deepcopy({key: value for key, value in _read(name).items() if key not in ("defaults", "hydra")})


@functools.cache
def _read(name: str) -> Settings:
    return yaml.safe_load((CONF / f"{name}.yaml").read_text(encoding="utf-8")) or {}
