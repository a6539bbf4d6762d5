"""The library's advice, which it gives as settings and objects, as overrides that can be pasted into a command."""

import ast
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from qmmr_torch.cli import catalog
from qmmr_torch.errors import Call, Wording

_SPACES = {"Discrete": ("n", "start"), "MultiDiscrete": ("nvec",), "Box": ("low", "high", "shape")}
_BARE_TEXT = re.compile(r"(?!(?:null|true|false|inf|nan)$)[a-z_/][\w./*-]*", re.ASCII | re.IGNORECASE)


def command_wording(policy: str = "policy") -> Wording:
    """So `columns={'episode': 'id'}` is `data.columns.episode=id`. `policy` is the key of the policy in question."""
    return lambda objects, settings: " ".join(map(quoted, _words(objects, settings, policy)))


def from_python(word: str) -> list[str]:
    """The overrides for a keyword argument that was typed as in Python; none if it is no such thing."""
    name, _, value = word.partition("=")
    try:
        return _words((), {name: _literal(ast.parse(value, mode="eval").body)}, "policy")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return _words((), {name: value}, "policy")


def quoted(word: str) -> str:
    """One word of a command. Double quotes, where they do, also work on Windows."""
    if shlex.quote(word) == word or re.search(r'["$`\\!]', word):
        return shlex.quote(word)
    return f'"{word}"'


def override(key: str, value: object) -> str:
    """The word of a command that gives a setting this plain value."""
    return quoted(f"{key}={_value(value)}")


def _words(objects: tuple[Call, ...], settings: dict[str, Any], policy: str) -> list[str]:
    """All of the advice, or nothing if a command cannot say some part of it."""
    parts = [list(_object(each, policy)) for each in objects]
    parts += [list(_setting(name, value, policy)) for name, value in settings.items()]
    return [word for part in parts for word in part] if all(parts) else []


def _setting(name: str, value: Any, policy: str) -> Iterator[str]:
    known = catalog.defaults("evaluation")
    if name in catalog.BUILT:
        yield from _object(value, policy) if isinstance(value, Call) else ()
    elif name == "columns" and isinstance(value, dict):
        yield from (f"data.columns.{role}={_value(names)}" for role, names in value.items())
    elif name in known:
        yield f"{name}={_value(value)}"
    elif name in known["data"]:
        yield f"data.{name}={_value(value)}"
    else:
        groups = [group for group in catalog.BUILT if any(name in each for each in catalog.options(group).values())]
        yield from (f"{policy if group == 'policy' else group}.{name}={_value(value)}" for group in groups[:1])


def _object(call: Call, policy: str) -> Iterator[str]:
    name = call.name.rpartition(".")[2]
    if name in _SPACES:
        yield _value(call)
    elif name == "EpsilonGreedy":
        yield f"{policy}.epsilon_greedy={_value(_arguments(call, ('policy', 'epsilon')).get('epsilon', ...))}"
    for group in catalog.BUILT:
        key = policy if group == "policy" else group
        for option, settings in catalog.options(group).items():
            if settings.pop("_target_", "").endswith(f".{name}"):
                yield f"{group}={option}" if key == group else f"+{group}@{key}={option}"
                yield from (f"{key}.{own}={_value(value)}" for own, value in _arguments(call, tuple(settings)).items())


def _arguments(call: Call, names: tuple[str, ...]) -> dict[str, Any]:
    return dict(zip(names, call.values, strict=False)) | call.settings


def _value(value: Any) -> str:
    """In Hydra's grammar."""
    if isinstance(value, Call) and (names := _SPACES.get(value.name.rpartition(".")[2])):
        given = _arguments(value, names)
        value = given[names[0]] if list(given) == [names[0]] else given
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_value, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{key}:{_value(part)}' for key, part in value.items())}}}"
    if not isinstance(value, str):
        return {"None": "null", "True": "true", "False": "false", "Ellipsis": "..."}.get(str(value), str(value))
    if _BARE_TEXT.fullmatch(value):
        return value
    return "'" + re.sub(r"(\\*)('|\$\{|$)", lambda end: end[1] * 2 + "\\" * bool(end[2]) + end[2], value) + "'"


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Call):
        settings = {str(each.arg): _literal(each.value) for each in node.keywords}
        return Call(ast.unparse(node.func), *map(_literal, node.args), **settings)
    with suppress(ValueError, TypeError):
        return ast.literal_eval(node)
    return ...
