"""The setting `fitted`: the first run that needs a fit learns and saves it, and later ones load it."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from qmmr_torch.cli.advice import override
from qmmr_torch.cli.folders import locked
from qmmr_torch.cli.processes import Processes
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.estimator.request import Request
from qmmr_torch.fitting import LEARNED_WITH, Fitted


@contextmanager
def fit_in(place: object, episodes: Episodes, options: dict[str, Any], processes: Processes) -> Iterator[Fitted]:
    """The fit to evaluate with. A new one learns as the block uses it, and is saved after it, while other runs wait."""
    request = Request(**options)
    if place is not None and not request.with_critics:
        warnings.warn(f"fitted={place} is not used: this discriminator and solver learn no networks.", stacklevel=1)
    if place is None or not request.with_critics:
        yield Fitted(episodes, request)
        return
    folder = Path(str(place)).expanduser()

    def say(text: str) -> None:
        if not processes.rank:
            print(text, file=sys.stderr, flush=True)

    with ExitStack() as lock:
        with processes.together():
            if folder.exists() and not folder.is_dir():
                raise InputError(f"fitted={place} is a file. Give a folder that holds a fit, or one to save it in.")
            if not processes.rank and not _saved(folder):
                lock.enter_context(locked(folder, lambda: say(f"Waiting for the run that is learning {folder}.")))
        if not processes.gather(_saved(folder))[0]:
            yield (fitted := Fitted(episodes, request))
            try:
                fitted.prepare().save(folder)
                say(f"Saved the fit in {folder}.")
            except InputError as error:
                warnings.warn(f"The fit is not saved. {error}", stacklevel=1)
            return
    fitted = _loaded(folder, episodes, options)
    say(f"Reusing the fit in {folder}.")
    yield fitted


def _saved(folder: Path) -> bool:
    """fit.json is written last, and at once."""
    return (folder / "fit.json").exists() or (folder / "process-0" / "fit.json").exists()


def _loaded(folder: Path, episodes: Episodes, options: dict[str, Any]) -> Fitted:
    """`Fitted.load` would refuse other settings too, but could not give the overrides that agree with the fit."""
    fitted = Fitted.load(folder, episodes, **{name: each for name, each in options.items() if name not in LEARNED_WITH})
    saved = {name: tuple(each) if isinstance(each, list) else each for name, each in fitted.options.items()}
    if changed := [name for name in LEARNED_WITH if saved[name] != options[name]]:
        words = " ".join(override(name, saved[name]) for name in changed)
        raise InputError(
            f"The fit in {folder} was made with {words}. Pass that too, or give each fit a folder of its own, as in "
            f"'fitted={folder}-${{{changed[0]}}}'."
        )
    return fitted
