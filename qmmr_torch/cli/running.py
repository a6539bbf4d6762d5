"""The course of a run that qmmr-train and qmmr-compare share: estimate, save, and tell the user."""

import math
import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from qmmr_torch.cli import catalog
from qmmr_torch.cli.building import build
from qmmr_torch.cli.catalog import Settings
from qmmr_torch.cli.entry import plain, run_folder
from qmmr_torch.cli.fits import fit_in
from qmmr_torch.cli.folders import REPORT, RunFolder
from qmmr_torch.cli.processes import Processes, join_processes
from qmmr_torch.cli.questions import Questions
from qmmr_torch.cli.sources import Source
from qmmr_torch.data.description import counted
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError
from qmmr_torch.estimator.checkpoints import saved_levels
from qmmr_torch.estimator.request import Request
from qmmr_torch.fitting import Fitted
from qmmr_torch.levels.settings import check_count
from qmmr_torch.monitoring.report import write_report
from qmmr_torch.results.result import Comparison, Result
from qmmr_torch.results.rounding import percent, rounded, span
from qmmr_torch.results.typesetting import as_text

Policies = dict[str, object]

_COLLECTING = ("demo", "episodes", "horizon", "seed")


@dataclass(frozen=True)
class Run:
    """A run whose `outcome`, a Result or a Comparison, has been printed and is safely in its `folder`."""

    settings: Settings
    source: Source
    episodes: Episodes
    policies: Policies
    outcome: Any
    folder: RunFolder
    processes: Processes

    def true_value(self, name: str, result: Result) -> tuple[float, float] | None:
        """A policy's value in the run's environment and its standard error, if it can be measured."""
        if self.source.env is not None and self.settings["rollouts"]:
            with optional(f"The true value of {name}"):
                policy = self.policies[name]
                return self.source.true_value(policy, result.horizon, result.discount, self.settings["rollouts"])
        return None

    def finish(self, **shown: Any) -> None:
        """Write the report, with what else it is to show, and say where everything is."""
        usual = catalog.defaults(self.folder.program)
        usual["data"]["seed"] = self.settings["seed"]
        for group in usual.keys() & catalog.BUILT:  # an argument's default is that of the chosen option
            for option in catalog.options(group).values():
                if "_target_" in option and option["_target_"] == self.settings[group].get("_target_"):
                    usual[group] = option | {"_target_": usual[group].get("_target_")}
        write_report(self.folder.path / REPORT, self.outcome, config=self._used(), defaults=usual, **shown)
        folder = Path(str(self.folder))
        print(f"\nResult and weights: {folder}")
        if self.processes.count > 1:
            print(f"  These are process 0's episodes. The others' weights are in {folder / 'rank-N'}.")
        print(f"Report: {folder / REPORT}")
        print(f"Curves: {shlex.join([_tensorboard(), '--logdir', str(folder)])}")

    def _used(self) -> Settings:
        """The settings, less those that this kind of run never reads."""
        data, unused = self.settings["data"], set()
        if data["path"] is None:
            kept = ["env", *_COLLECTING[1:]] if self.source.task is None else _COLLECTING
        else:
            kept, unused = [key for key in data if key not in _COLLECTING], {"behavior"}
        unused |= {"rollouts"} if self.source.env is None else set()
        unused |= {"distributed_timeout"} if self.processes.count == 1 else set()
        used = {key: value for key, value in self.settings.items() if key not in unused}
        return used | {"data": {key: data[key] for key in kept}}


@contextmanager
def estimated(
    program: str,
    config: DictConfig,
    choose_policies: Callable[[Settings, Source], Policies],
    ask: Callable[[Fitted, Policies], Result | Comparison],
) -> Iterator[Run | None]:
    """Estimate, save and print. The folder is the run's until the block ends. Only the first process gets the run."""
    settings = plain(config)
    with ExitStack() as claim:
        with join_processes(settings["device"], settings["distributed_timeout"]) as processes:
            folder = RunFolder(processes.gather(run_folder())[0], program, settings)
            with processes.together():
                if not processes.rank:
                    claim.enter_context(folder.claimed())
                options, questions = _options(settings, processes, folder), Questions.of(settings)
                source = Source(settings["data"])
                policies = choose_policies(settings, source)
                episodes = source.logs(settings["behavior"], "behavior", settings["horizon"])
                shard, own_policies = processes.shard(episodes, policies)
                signals = source.signals(settings["signals"], episodes)
                options["signals"] = {name: _as_given(processes.shard(each, {})[0]) for name, each in signals.items()}
            resumed = 0 if options["checkpoint"] is None else saved_levels(options["checkpoint"])
            with fit_in(settings["fitted"], shard, options, processes) as fitted:
                outcome = _renamed(ask(fitted, own_policies), settings, source)
                _save_and_print(outcome, folder, processes, resumed)
        if processes.rank:
            yield None
            return
        for name, result in outcome.results.items() if isinstance(outcome, Comparison) else [(None, outcome)]:
            answers = []
            with optional("An answer to sensitivity, episodes_for or minus"):
                answers = questions.answers(result, name)
            if answers:
                print(f"\n{as_text(answers)}")
        yield Run(settings, source, episodes, policies, outcome, folder, processes)


def _save_and_print(outcome: Result | Comparison, folder: RunFolder, processes: Processes, resumed: int) -> None:
    try:
        with processes.together():
            try:
                if processes.rank:
                    outcome.save(folder.path / f"rank-{processes.rank}")
                else:
                    folder.save(outcome)
            except InputError as error:
                raise InputError(f"{error} The answer was printed, but the run's files are incomplete.") from error
    finally:  # a full disk must not cost the user the answer, nor a closed pipe the files
        if not processes.rank:
            if resumed:
                place = folder.settings["checkpoint"]
                print(f"Resumed from the checkpoint {place}, which had {counted(resumed, 'step')}.\n")
            print(outcome, flush=True)


def sweep_row(result: Result, truth: tuple[float, float] | None) -> dict[str, str]:
    """A result's line in the table that ends a sweep."""
    return {
        "value": rounded(result.estimate, result.interval),
        f"{percent(result.confidence)} interval": span(result.interval),
        "reliable": "yes" if result.reliable else "NO",
    } | ({"true value": with_error(*truth)} if truth else {})


def with_error(value: float, error: float) -> str:
    """A true value, with the digits that its standard error supports."""
    if not error > 0:
        return f"{value:.4g}"
    digits = max(0, -math.floor(math.log10(error)))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


@contextmanager
def optional(what: str) -> Iterator[None]:
    """What only accompanies a result must not fail the run."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"{what} is left out ({type(error).__name__}: {error})", stacklevel=1)


def _renamed(outcome: Result | Comparison, settings: Settings, source: Source) -> Result | Comparison:
    """With the policies and the logs under the names that the command gave them."""

    def renamed(result: Result, node: Any) -> Result:
        path = node.get("object") if isinstance(node, dict) else node
        demo = isinstance(node, dict) and list(node) == ["epsilon_greedy"]
        name = f"the {settings['data']['demo']} demo's target" if demo else path
        if name and isinstance(node, dict) and node.get("epsilon_greedy"):
            name += f", with epsilon_greedy={node['epsilon_greedy']}"
        return replace(result, policy=name or result.policy, logs=f"{source}\n{result.logs}")

    if isinstance(outcome, Result):
        return renamed(outcome, settings["policy"])
    nodes, results = {str(name): node for name, node in (settings["policies"] or {}).items()}, {}
    for name, result in outcome.results.items():
        # Advice is worded before it is known which policy it is for.
        warned = [each.replace("policies.NAME", f"policies.{name}") for each in result.warnings]
        results[name] = replace(renamed(result, nodes.get(name, name)), warnings=warned)
    return replace(outcome, results=results)


def _as_given(episodes: Episodes) -> Any:
    """The rewards in the order of their rows in the source."""
    return episodes.rewards if episodes.source_rows is None else episodes.rewards[episodes.source_rows.argsort()]


def _options(settings: Settings, processes: Processes, folder: RunFolder) -> Settings:
    """The arguments of `evaluate`, each from the setting of its name."""
    if settings["rollouts"] != 0:
        check_count("rollouts", settings["rollouts"], low=2)
    discriminator = settings["discriminator"]
    given = {each.name: settings[each.name] for each in fields(Request) if each.name in settings}
    options = {name: tuple(value) if isinstance(value, list) else value for name, value in given.items()}
    options |= {name: str(given[name]) for name in ("checkpoint", "by") if isinstance(given[name], int | float)}
    return options | {
        "log_dir": None if processes.rank else folder.path,
        "discriminator": build(discriminator.get("levels", discriminator), "discriminator"),
        "solver": build(settings["solver"], "solver"),
        "device": processes.device,
        "distributed": processes.count > 1,
    }


def _tensorboard() -> str:
    """The environment that runs this program need not be activated."""
    beside = shutil.which("tensorboard", path=Path(sys.executable).parent)
    if beside is None or beside == shutil.which("tensorboard"):
        return "tensorboard"
    return os.path.relpath(beside) if Path(beside).parent.parent.is_relative_to(Path.cwd()) else beside
