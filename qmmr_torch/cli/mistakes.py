"""What went wrong with a command, in the user's terms, and the command that was probably meant."""

import difflib
import re
from collections.abc import Sequence

from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from qmmr_torch.cli import catalog
from qmmr_torch.cli.advice import from_python, quoted
from qmmr_torch.errors import InputError

USAGE_ERRORS = (InputError, HydraException, OmegaConfBaseException, YAMLError)
# By suffix, the option that reads a policy's file and its setting.
_POLICY_FILES = {"zip": ("sb3", "model"), "pt2": ("exported", "path"), "npy": ("table", "probabilities")}


def is_bad_input(error: Exception) -> bool:
    if isinstance(error, OSError) and error.filename is not None:  # Hydra makes the run's folder before the job starts
        return True
    return isinstance(error, USAGE_ERRORS) or 'Could not detect "srun"' in str(error)


def explain(error: BaseException) -> str:
    """The error without Hydra's internals."""
    cause = error.__cause__
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required: add {error.full_key}=... to the command."
    if isinstance(error, InstantiationException) and isinstance(cause, USAGE_ERRORS):
        return explain(cause)
    if isinstance(error, MissingConfigException) and "hydra/launcher/" in str(error.missing_cfg_file):
        return (
            f"There is no launcher {error.missing_cfg_file}. launcher=joblib, local and slurm need the 'launchers' "
            "extra. In the qmmr-torch folder, run: pip install '.[launchers]'"
        )
    text = str(error).split("Config search path:")[0]
    if isinstance(error, OmegaConfBaseException):
        text = f"{error.full_key}: {text.splitlines()[0]}" if error.full_key else text.splitlines()[0]
    elif isinstance(cause, OmegaConfBaseException) and text.startswith("Error merging"):
        text += f": {str(cause).splitlines()[0]}"
    elif text.startswith("Could not override"):
        text = text.splitlines()[0].partition(" No match")[0] + " There is no such setting: --cfg job lists them."
    elif override := getattr(error, "override", None):
        text = (
            f"Cannot read {override!r}. Write key=value. A value that holds = , ( ) [ ] or letters beyond ASCII "
            "needs two pairs of quotes, as in \"key='a=b,c'\"."
        )
    return " ".join(text.split())


def suggestion(program: str, arguments: Sequence[str]) -> str:
    """For a command that Hydra refused: a sentence with the corrected one, or nothing if none is evident."""
    words: list[str] = []
    for word in arguments:
        words += [new for new in _corrected(word, program, [*words, *arguments]) if new == word or new not in words]
    return "" if words == list(arguments) else f" Try: {' '.join([f'qmmr-{program}', *map(quoted, words)])}"


def _corrected(word: str, program: str, command: list[str]) -> list[str]:
    key, equals, value = word.partition("=")
    if not equals or not re.fullmatch(r"\w[\w.@-]*", key) or key.startswith(("hydra", "launcher")):
        return [word]
    known = list(catalog.keys(catalog.defaults(program)))
    if "policies" in known and key.startswith(("policies.", "policy@")) and key.removeprefix("policy@").count(".") == 1:
        return [f"+{word}"]
    if key == "policy" and (reader := _POLICY_FILES.get(value.rpartition(".")[2])):
        return [f"policy={reader[0]}", f"policy.{reader[1]}={value}"]
    if "data" in known and (key not in known or "(" in value or "{'" in value):
        as_python = from_python(word.removeprefix("data."))
        if as_python and not as_python[0].endswith("=..."):
            return as_python
    if key in known or "@" in key:
        return [word]
    owner, _, name = key.rpartition(".")
    group = "policy" if owner == "behavior" or owner.startswith("policies.") else owner
    if group in catalog.BUILT and owner.split(".")[0] in known:
        return _with_option(word, group, owner, name, command)
    beside = {each.rpartition(".")[2]: each for each in known if each.rpartition(".")[0] == owner}
    close = [each for each in known if each.endswith(f".{name}")]
    close += [beside[each] for each in difflib.get_close_matches(name, list(beside), 1, 0.75)]
    return [f"{close[0]}={value}"] if close else [word]


def _with_option(word: str, group: str, owner: str, argument: str, command: list[str]) -> list[str]:
    """An argument of an option that the command did not choose, or one that the chosen option does not list."""
    choice = group if owner == group else f"{group}@{owner}"
    options = catalog.options(group)
    chosen = [each.partition("=")[2] for each in command if each.lstrip("+").startswith(f"{choice}=")]
    if not chosen:
        fitting = [name for name, option in options.items() if option.get(argument) == "???"]
        fitting = fitting or [name for name, option in options.items() if argument in option]
        plus = "+" * owner.startswith("policies.")
        return [f"{plus}{choice}={fitting[0]}", word] if 0 < len(fitting) < len(options) else [word]
    listed = options.get(chosen[-1], {})
    if argument in listed:
        return [word]
    if chosen[-1] == "factory":
        return [f"+{word}"]
    close = difflib.get_close_matches(argument, list(listed), 1, 0.75)
    return [f"{owner}.{close[0]}={word.partition('=')[2]}"] if close else [word]


def with_import_paths(arguments: Sequence[str]) -> list[str]:
    """Spell out policy=my_module.name, which Hydra would take for an option of the group."""
    words = []
    for word in arguments:
        key, _, value = word.partition("=")
        paths = value.split(",")
        is_path = all(re.fullmatch(r"\w+([.:]\w+)+", each) for each in paths)
        if key == "policy" and is_path and value.rpartition(".")[2] not in (*_POLICY_FILES, "yaml"):
            words += ["policy=python", f"policy.object={value}"]
        else:
            words.append(word)
    return words
