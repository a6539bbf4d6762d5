"""The course of a run that qmmr-train and qmmr-compare share: estimate, save, and tell the user."""

import math
import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from qmmr_torch.cli.building import build
from qmmr_torch.cli.entry import run_folder
from qmmr_torch.cli.processes import Processes, join_processes
from qmmr_torch.cli.sources import Source
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.files import write_text
from qmmr_torch.levels.settings import check_count
from qmmr_torch.results.result import Result

Settings = dict[str, Any]
Policies = dict[str, object]

_PASSED_ON = ("horizon", "discount", "confidence", "stationary", "seed", "checkpoint")


@dataclass(frozen=True)
class Run:
    """A run whose `outcome`, a Result or a Comparison, is safely in its `folder`."""

    settings: Settings
    source: Source
    episodes: Episodes
    policies: Policies
    outcome: Any
    folder: Path
    processes: Processes

    def true_value(self, name: str, result: Result) -> tuple[float, float] | None:
        """A policy's value in the run's environment and its standard error, if it can be measured."""
        if self.source.env is not None and self.settings["rollouts"]:
            with optional(f"The true value of {name}"):
                policy = self.policies[name]
                return self.source.true_value(policy, result.horizon, result.discount, self.settings["rollouts"])
        return None

    def print_logs(self, result: Result) -> None:
        mean = self.episodes.returns(result.horizon, result.discount).mean().item()
        print(f"Logs' own mean return: {mean:.4g} ({len(self.episodes):,} episodes of {self.source})")

    def print_places(self) -> None:
        folder = self.folder.relative_to(Path.cwd()) if self.folder.is_relative_to(Path.cwd()) else self.folder
        print(f"\nResult and weights: {folder}")
        if self.processes.count > 1:
            print(f"  These are process 0's episodes. The others' weights are in {folder / 'rank-N'}.")
        print(f"Report: {folder / 'report.html'}")
        print(f"Curves: {shlex.join([_tensorboard(), '--logdir', str(folder)])}")


def estimate_and_save(
    config: DictConfig, choose_policies: Callable[[Settings, Source], Policies], estimator: Callable[..., Any]
) -> Run | None:
    """Call `estimator(episodes, policies, **options)` and save what it found. Only the first process gets the run."""
    settings = plain(config)
    with join_processes(settings["device"], settings["distributed_timeout"]) as processes:
        folder = processes.gather(run_folder())[0]
        with processes.together():
            options = _options(settings, processes)
            source = Source(settings["data"])
            policies = choose_policies(settings, source)
            episodes = source.logs(settings["behavior"], "behavior", settings["horizon"])
            shard = processes.shard(episodes, policies)
        outcome = estimator(*shard, **options, log_dir=None if processes.rank else folder)
        with processes.together():
            outcome.save(folder / f"rank-{processes.rank}" if processes.rank else folder)
    if processes.rank:
        return None
    write_text(folder / "config.yaml", OmegaConf.to_yaml(settings))
    return Run(settings, source, episodes, policies, outcome, folder, processes)


def plain(config: DictConfig) -> Settings:
    """The settings as plain values, so that one that is missing or malformed stops the run before any work."""
    return cast(Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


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


def _options(settings: Settings, processes: Processes) -> Settings:
    if settings["rollouts"] != 0:
        check_count("rollouts", settings["rollouts"], low=2)
    discriminator, limits = settings["discriminator"], settings["reward_range"]
    options = {name: settings[name] for name in _PASSED_ON}
    return options | {
        "checkpoint": None if options["checkpoint"] is None else str(options["checkpoint"]),
        "reward_range": tuple(limits) if isinstance(limits, list) else limits,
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
