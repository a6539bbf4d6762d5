"""qmmr-benchmark: estimators on tasks whose true values are known."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from hydra.utils import to_absolute_path
from omegaconf import DictConfig, OmegaConf

from qmmr_torch.cli.entry import run_program
from qmmr_torch.errors import InputError

if TYPE_CHECKING:
    from qmmr_torch.benchmark.runner import Plan


@dataclass(frozen=True)
class _Mode:
    """A module of qmmr_torch.benchmark with a function `run(out)`, or `run(out, plan)` if it has default `tasks`.

    `keys` are further settings that `run` takes by name.
    """

    module: str
    tasks: tuple[str, ...] = ()
    estimators: tuple[str, ...] = ("qmmr",)
    seeds: int = 20
    rollouts: int = 400_000
    keys: tuple[str, ...] = ()


_MODES = {
    "accuracy": _Mode(
        "accuracy",
        ("cartpole", "pendulum", "frozenlake", "sepsis", "acrobot"),
        ("qmmr", "qmmr_stationary", "baselines"),
    ),
    "agents": _Mode(
        "agents", ("hopper", "halfcheetah", "lunarlander", "walker2d"), seeds=3, rollouts=400, keys=("agents",)
    ),
    "families": _Mode("families.mode", ("tables", "records"), seeds=200, keys=("peers", "growth")),
    "decisions": _Mode("decisions.mode", ("all",), seeds=200),
    "ranking": _Mode("ranking", ("cartpole", "frozenlake")),
    "risk": _Mode("risk", ("all",), rollouts=100_000),
    "situations": _Mode("situations", ("all",), keys=("value_network",)),
    "speed": _Mode("speed", keys=("agents", "rows", "repeats")),
    "paper": _Mode("experiments"),
}
_FLAGS = ("rerun", "prepare", "whole_folder")


def main(arguments: Sequence[str] | None = None) -> None:
    run_program("benchmark", _benchmark, arguments)


def _benchmark(config: DictConfig) -> None:
    settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    name = str(settings["mode"])
    if name not in _MODES:
        raise InputError(f"There is no mode {name!r}. The modes are: {', '.join(_MODES)}.")
    if settings["out"] in (None, ""):
        raise InputError("out must name a folder.")
    if settings["agents"] is not None:
        settings["agents"] = Path(to_absolute_path(str(Path(str(settings["agents"])).expanduser())))
    mode, out = _MODES[name], Path(to_absolute_path(str(settings["out"]))) / name
    module = importlib.import_module(f"qmmr_torch.benchmark.{mode.module}")
    plan = [_plan(settings, mode, getattr(module, "ALL_TASKS", mode.tasks))] if mode.tasks else []
    text = module.run(out, *plan, **{key: settings[key] for key in mode.keys})
    if isinstance(text, str):
        print(text)
    print(f"The results are in {out}")


def _plan(settings: dict[str, Any], mode: _Mode, all_tasks: Sequence[str]) -> "Plan":
    from qmmr_torch.baselines import BASELINES
    from qmmr_torch.benchmark.estimators import SCOPE_RL, make_estimator
    from qmmr_torch.benchmark.runner import Plan
    from qmmr_torch.cli.building import build
    from qmmr_torch.levels.settings import check_count

    seeds, rollouts = (getattr(mode, key) if settings[key] is None else settings[key] for key in ("seeds", "rollouts"))
    check_count("seeds", seeds, high=10**6)
    for flag in _FLAGS:
        if not isinstance(settings[flag], bool):
            raise InputError(f"{flag} must be true or false, not {settings[flag]!r}.")
    check_count("first_seed", settings["first_seed"], low=0, high=10**9)
    variants = settings["variants"] or {}
    if not isinstance(variants, dict):
        raise InputError("variants must give keyword arguments by name, as in +variants.mine.stationary=true.")
    names = _names(settings["estimators"], mode.estimators, baselines=list(BASELINES), scope_rl=list(SCOPE_RL))
    built = {name: build(node, f"variants.{name}") if name in names else node for name, node in variants.items()}
    return Plan(
        estimators=[make_estimator(name, built) for name in names],
        tasks=_names(settings["tasks"], mode.tasks, all=all_tasks),
        seeds=range(settings["first_seed"], settings["first_seed"] + seeds),
        sizes=settings["episodes"] if isinstance(settings["episodes"], list) else [settings["episodes"]],
        rollouts=rollouts,
        device=settings["device"],
        **{flag: settings[flag] for flag in _FLAGS},
    )


def _names(given: Any, default: Sequence[str], **groups: Sequence[str]) -> list[str]:
    """One name or a list of them, in which the name of a group stands for its members."""
    names = default if given is None else given if isinstance(given, list) else [given]
    return list(dict.fromkeys(member for name in map(str, names) for member in groups.get(name, [name])))
