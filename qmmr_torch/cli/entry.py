"""What every Hydra program shares: bad input ends in one message and exit status 2.

A program's module imports torch only inside its job, so that `--help` is quick.
"""

import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from pathlib import Path
from string import Template
from typing import Any, TextIO, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from qmmr_torch.errors import InputError

Job = Callable[[DictConfig], None]

_USAGE_ERRORS = (InputError, HydraException, OmegaConfBaseException, YAMLError)
_FULL_ERROR = "HYDRA_FULL_ERROR"
_PACKAGE = Path(__file__).absolute().parents[1]
# Inside the package once it is installed, and beside it in a checkout.
_CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def run_program(name: str, job: Job, arguments: Sequence[str] | None = None) -> None:
    """Run `job` on conf/<name>.yaml with the command line's overrides, or with `arguments` in their place."""
    wants_traceback = os.environ.get(_FULL_ERROR) == "1"
    program = hydra.main(str(_CONF), name, version_base="1.3")(_guarded(job, wants_traceback))
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if [argument for argument in arguments if argument.startswith("-")] in (["--help"], ["-h"]):
            print(_help(name, [argument for argument in arguments if not argument.startswith("-")]))
            return
        with _command_line(arguments), redirect_stderr(cast(TextIO, _WithoutPreamble(sys.stderr))):
            program()
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None
    except KeyboardInterrupt:
        print(f"qmmr-{name}: interrupted.", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        if wants_traceback or not _is_bad_input(error):
            raise
        sys.stderr.write(f"qmmr-{name}: error: {_explain(error)}\n")  # in one piece: processes share the stream
        raise SystemExit(2) from None


def run_folder() -> Path:
    """The folder of the job that is running."""
    return Path(HydraConfig.get().runtime.output_dir)


def _help(name: str, overrides: list[str]) -> str:
    """What Hydra would print, without its search for the groups, which takes most of a second."""
    with hydra.initialize_config_dir(str(_CONF), version_base="1.3"):
        config = hydra.compose(name, overrides, return_hydra_config=True)
    groups = ""
    for group in sorted(_CONF.iterdir()):
        if options := sorted(path.stem for path in group.glob("*.yaml")):
            groups += f"{group.name}: {', '.join(options)}\n"
    settings = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return Template(config.hydra.help.template).substitute(APP_CONFIG_GROUPS=groups, CONFIG=OmegaConf.to_yaml(settings))


def _guarded(job: Job, wants_traceback: bool) -> Job:
    """A launcher may run the job in another process, which sends back an error without its causes."""

    @functools.wraps(job)
    def guarded(config: DictConfig) -> None:
        settings = HydraConfig.get()
        # The user's modules are found in the current folder, where they hide no installed package.
        if settings.runtime.cwd not in sys.path:
            sys.path.append(settings.runtime.cwd)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                job(config)
        except KeyError as error:
            for override in settings.overrides.task:
                key = re.split("[~.@]", override.split("=")[0])[-1]
                if override.startswith("~") and error.args == (key,):
                    raise InputError(f"{override} removes a setting that the program needs. Leave it out.") from error
            raise
        except _USAGE_ERRORS as error:
            if wants_traceback:
                raise
            sweep = settings.mode == RunMode.MULTIRUN
            place = f"job {settings.job.num} ({' '.join(settings.overrides.task)}): " if sweep else ""
            raise InputError(place + _explain(error)) from error
        finally:
            with suppress(OSError):
                if not settings.job.chdir:
                    run_folder().rmdir()  # only if the job left it empty

    return guarded


@contextmanager
def _command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and itself prints errors and exits with status 1 unless told to raise them."""
    argv, full_error = sys.argv, os.environ.get(_FULL_ERROR)
    # argparse refuses overrides on both sides of a flag.
    sweep = [argument for argument in arguments if argument in ("-m", "--multirun")]
    sys.argv = [argv[0], *sweep, *(argument for argument in arguments if argument not in sweep)]
    os.environ[_FULL_ERROR] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ[_FULL_ERROR]
        else:
            os.environ[_FULL_ERROR] = full_error


class _WithoutPreamble:
    """Standard error, less the line that Hydra puts before a job's own message."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return len(text) if text.startswith("Error executing job with overrides") else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _is_bad_input(error: Exception) -> bool:
    if isinstance(error, OSError) and error.filename is not None:  # Hydra makes the run's folder before the job starts
        return True
    return isinstance(error, _USAGE_ERRORS) or 'Could not detect "srun"' in str(error)


def _explain(error: BaseException) -> str:
    """The error in the user's terms, without Hydra's internals."""
    cause = error.__cause__
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required: add {error.full_key}=... to the command."
    if isinstance(error, InstantiationException) and isinstance(cause, _USAGE_ERRORS):
        return _explain(cause)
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
        text = text.splitlines()[0] + " There is no such setting: --help lists them."
    elif override := getattr(error, "override", None):
        text = (
            f"Cannot read {override!r}. Write key=value. A value that holds = , ( ) [ ] or letters beyond ASCII "
            "needs two pairs of quotes, as in \"key='a=b,c'\"."
        )
    return " ".join(text.split())
