"""The library words its advice in Python. Here it becomes overrides that can be pasted into a command."""

import ast
import re
import shlex
from collections.abc import Iterator

from qmmr_torch.cli import catalog

# Where a keyword argument or a call may begin. After a quote, a dot or a slash it is part of someone's name.
_START = re.compile(r"""(?<![\w.+~@'"/=-])(?:(\w+)=|(?:qmmr\w*\.|policies\.|gymnasium\.|spaces\.)*[A-Z]\w+\()""")
_SIMPLE_VALUE = re.compile(r"\.\.\.|[-+]?\w+(?:[.+-]\w+)*|")
_LONGEST = 2000
_SPACES = {"Discrete": ("n", "start"), "MultiDiscrete": ("nvec",), "Box": ("low", "high", "shape")}
_PHRASES = {
    r"`?episodes\.split\b(\([^()]*\))?`?": "qmmr-collect split=0.5",
    r"`?episodes\.describe\(\)`?": "qmmr-inspect",
    r"\bEpisodes\.save\b": "qmmr-collect",
    r"`(result\.)?influence`": "the report",
}


def as_overrides(text: str, policy: str = "policy") -> str:
    """Rewrite each known argument and class in a message, and leave the rest.

    So `columns={'episode': 'id'}` becomes `data.columns.episode=id`. `policy` is the key of the policy in question.
    """
    for phrase, replacement in _PHRASES.items():
        text = re.sub(phrase, replacement, text)
    done, position = "", 0
    while match := _START.search(text, position):
        name = match[1]
        start = match.end() if name else match.start()
        node, end = _expression(text, start)
        words = list(_keyword(name, node, policy) if name else _call(node, policy))
        end = end if words else match.end()
        done += text[position : match.start()] + (" ".join(map(quoted, words)) or match[0])
        position = end
    return done + text[position:]


def quoted(word: str) -> str:
    """One word of a command. Double quotes, where they do, also work on Windows."""
    if shlex.quote(word) == word or re.search(r'["$`\\!]', word):
        return shlex.quote(word)
    return f'"{word}"'


def override(key: str, value: object) -> str:
    """The word of a command that gives a setting this plain value."""
    return quoted(f"{key}={_value(ast.parse(repr(value), mode='eval').body)}")


def _expression(text: str, start: int) -> tuple[ast.expr | None, int]:
    """The Python expression that begins at `start`, and its end."""
    simple = _SIMPLE_VALUE.match(text, start)
    end = simple.end() if simple else start
    closing = {"(": ")", "[": "]", "{": "}", "'": "'", '"': '"'}.get(text[end : end + 1])
    stop = min(len(text), start + _LONGEST)
    for last in [index + 1 for index in range(end + 1, stop) if text[index] == closing] if closing else [end]:
        try:
            return ast.parse(text[start:last], mode="eval").body, last
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            continue
    return None, start


def _keyword(name: str, node: ast.expr | None, policy: str) -> Iterator[str]:
    settings = catalog.defaults("evaluation")
    if name in catalog.BUILT:
        yield from _call(node, policy)
    elif name == "columns" and isinstance(node, ast.Dict):
        for role, names in zip(node.keys, node.values, strict=True):
            yield f"data.columns.{_value(role)}={_value(names)}"
    elif name in settings:
        # Other values read the same in both languages, and the message may be quoting the user's command.
        if isinstance(node, ast.Tuple) or (isinstance(node, ast.Constant) and type(node.value) not in (int, float)):
            yield f"{name}={_value(node)}"
    elif name in settings["data"]:
        yield f"data.{name}={_value(node)}"
    else:
        for group in catalog.BUILT:
            if any(name in option for option in catalog.options(group).values()):
                yield f"{policy if group == 'policy' else group}.{name}={_value(node)}"
                return


def _call(node: ast.expr | None, policy: str) -> Iterator[str]:
    if not isinstance(node, ast.Call):
        return
    name = ast.unparse(node.func).rpartition(".")[2]
    if name in _SPACES:
        yield _value(node)
    elif name == "EpsilonGreedy":
        yield f"{policy}.epsilon_greedy={_value(_arguments(node, ('policy', 'epsilon')).get('epsilon')) or '...'}"
    for group in catalog.BUILT:
        key = policy if group == "policy" else group
        for option, settings in catalog.options(group).items():
            if settings.pop("_target_", "").endswith(f".{name}"):
                yield f"{group}={option}" if key == group else f"+{group}@{key}={option}"
                for argument, value in _arguments(node, tuple(settings)).items():
                    # A variable stands for something of the user's own, which a command names by a file or a path.
                    variable = isinstance(value, ast.Name | ast.Attribute)
                    yield f"{key}.{argument}={'...' if variable else _value(value)}"


def _arguments(call: ast.Call, names: tuple[str, ...]) -> dict[str, ast.expr]:
    return dict(zip(names, call.args, strict=False)) | {str(each.arg): each.value for each in call.keywords}


def _value(node: ast.expr | None) -> str:
    """In Hydra's grammar."""
    if isinstance(node, ast.List | ast.Tuple):
        return f"[{','.join(map(_value, node.elts))}]"
    if isinstance(node, ast.Call) and (names := _SPACES.get(ast.unparse(node.func).rpartition(".")[2])):
        given = {name: _value(value) for name, value in _arguments(node, names).items()}
        return given[names[0]] if list(given) == [names[0]] else f"{{{','.join(map(':'.join, given.items()))}}}"
    if not isinstance(node, ast.Constant):
        return "" if node is None else ast.unparse(node)
    if not isinstance(node.value, str):
        return {"None": "null", "True": "true", "False": "false"}.get(text := ast.unparse(node), text)
    text = node.value
    if re.fullmatch(r"[A-Za-z_/][\w./*-]*", text, re.ASCII) and text.lower() not in (
        "null",
        "true",
        "false",
        "inf",
        "nan",
    ):
        return text
    return "'" + re.sub(r"(\\*)('|\$\{|$)", lambda end: end[1] * 2 + "\\" * bool(end[2]) + end[2], text) + "'"
