"""What every Hydra program shares: bad input ends in one message and exit status 2.

A program's module imports torch only inside its job, so that `--help` is quick.
"""

import functools
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stderr, suppress
from pathlib import Path
from string import Template
from typing import Any, TextIO, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from qmmr_torch import __version__
from qmmr_torch.cli import catalog, sweeps
from qmmr_torch.cli.advice import command_wording
from qmmr_torch.cli.mistakes import USAGE_ERRORS, explain, is_bad_input, suggestion, with_import_paths
from qmmr_torch.errors import InputError, advice_worded

# A job may return its rows of a sweep's table.
Job = Callable[[DictConfig], sweeps.Rows | None]

_FULL_ERROR = "HYDRA_FULL_ERROR"


def run_program(name: str, job: Job, arguments: Sequence[str] | None = None) -> None:
    """Run `job` on conf/<name>.yaml with the command line's overrides, or with `arguments` in their place."""
    wants_traceback = os.environ.get(_FULL_ERROR) == "1"
    program = hydra.main(str(catalog.CONF), name, version_base="1.3")(_guarded(name, job, wants_traceback))
    arguments = with_import_paths(sys.argv[1:] if arguments is None else arguments)
    # A terminal in a code page such as Windows-1252 lacks most letters that a file's labels can hold.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
    flags = [argument for argument in arguments if argument.startswith("-")]
    try:
        if "--version" in flags:
            print(__version__)
        elif flags in (["--help"], ["-h"]):
            print(_help(name, [argument for argument in arguments if argument not in flags]))
        else:
            with _command_line(arguments), redirect_stderr(cast(TextIO, _WithoutPreamble(sys.stderr))):
                try:
                    program()
                finally:
                    sweeps.print_table()
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None
    except KeyboardInterrupt:
        print(f"qmmr-{name}: interrupted.", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        if wants_traceback or not is_bad_input(error):
            raise
        advice = "" if isinstance(error, InputError | OSError) else suggestion(name, arguments)
        sys.stderr.write(f"qmmr-{name}: error: {explain(error)}{advice}\n")  # in one piece: processes share the stream
        raise SystemExit(2) from None


def run_folder() -> Path:
    """The folder of the job that is running."""
    return Path(HydraConfig.get().runtime.output_dir)


def plain(config: DictConfig) -> catalog.Settings:
    """The settings as plain values, so that one that is missing or malformed stops the run before any work."""
    return cast(catalog.Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def _help(name: str, overrides: list[str]) -> str:
    """What Hydra would print, without its search for the groups, which takes most of a second."""
    with hydra.initialize_config_dir(str(catalog.CONF), version_base="1.3"):
        config = hydra.compose(name, overrides, return_hydra_config=True)
    groups = [group for group in ("data", *catalog.BUILT) if group in config] + ["launcher"]
    listed = "".join(f"  {group}: {', '.join(catalog.options(group))}\n" for group in groups)
    text = Template(config.hydra.help.template).safe_substitute(APP_CONFIG_GROUPS=listed)
    touched = {re.sub(r"^\W*(\w*).*", r"\1", word) for word in overrides} - {"hydra"}
    named = [str(key) for key in config if key in touched]
    if named:
        text += (
            f"\nThe settings that this command touches:\n\n{OmegaConf.to_yaml(OmegaConf.masked_copy(config, named))}"
        )
    return text.rstrip()


def _guarded(name: str, job: Job, wants_traceback: bool) -> Callable[[DictConfig], None]:
    """A launcher may run the job in another process, which sends back an error without its causes."""

    def worded() -> AbstractContextManager[None]:
        if name == "benchmark":  # whose settings are others
            return nullcontext()
        return advice_worded(command_wording("policies.NAME" if name == "compare" else "policy"))

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)

    @functools.wraps(job)
    def guarded(config: DictConfig) -> None:
        settings, rows = HydraConfig.get(), None
        sweep = settings.mode == RunMode.MULTIRUN
        # The user's modules are found in the current folder, where they hide no installed package.
        if settings.runtime.cwd not in sys.path:
            sys.path.append(settings.runtime.cwd)
        try:
            with warnings.catch_warnings(), worded():
                warnings.showwarning = show_warning
                rows = job(config if settings.job.config_name == name else _completed(config, name)) or []
        except KeyError as error:
            for override in settings.overrides.task:
                key = re.split("[~.@]", override.split("=")[0])[-1]
                if override.startswith("~") and error.args == (key,):
                    raise InputError(f"{override} removes a setting that the program needs. Leave it out.") from error
            raise
        except USAGE_ERRORS as error:
            if wants_traceback:
                raise
            place = f"job {settings.job.num} ({' '.join(settings.overrides.task)}): " if sweep else ""
            raise InputError(place + explain(error)) from error
        finally:
            if sweep:
                sweeps.leave(rows)
            with suppress(OSError):
                if not settings.job.chdir:
                    run_folder().rmdir()  # only if the job left it empty

    return guarded


def _completed(config: DictConfig, name: str) -> DictConfig:
    """A run's saved configuration, with the default of each setting that its version did not have."""
    given = cast(dict[str, Any], OmegaConf.to_container(config))
    return cast(DictConfig, OmegaConf.merge(given, catalog.missing_from(given, catalog.defaults(name))))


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
