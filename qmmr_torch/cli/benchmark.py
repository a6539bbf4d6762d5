"""qmmr-benchmark: estimators on tasks whose true values are known."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from hydra.utils import to_absolute_path
from omegaconf import DictConfig, OmegaConf

from qmmr_torch.cli.entry import run_program
from qmmr_torch.errors import InputError

if TYPE_CHECKING:
    from qmmr_torch.benchmark.runner import Plan

# Each mode is a module of qmmr_torch.benchmark with a function `run`. Those with default tasks also take a plan.
_MODULES = {"accuracy": "accuracy", "ranking": "ranking", "speed": "speed", "paper": "experiments"}
_DEFAULT_TASKS = {
    "accuracy": ["cartpole", "pendulum", "frozenlake", "sepsis", "acrobot"],
    "ranking": ["cartpole", "frozenlake"],
}


def main(arguments: Sequence[str] | None = None) -> None:
    run_program("benchmark", _benchmark, arguments)


def _benchmark(config: DictConfig) -> None:
    settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    mode = str(settings["mode"])
    if mode not in _MODULES:
        raise InputError(f"There is no mode {mode!r}. The modes are: {', '.join(_MODULES)}.")
    if settings["out"] in (None, ""):
        raise InputError("out must name a folder.")
    out = Path(to_absolute_path(str(settings["out"]))) / mode
    run = importlib.import_module(f"qmmr_torch.benchmark.{_MODULES[mode]}").run
    text = run(out, _plan(settings, mode)) if mode in _DEFAULT_TASKS else run(out)
    if isinstance(text, str):
        print(text)
    print(f"The results are in {out}")


def _plan(settings: dict[str, Any], mode: str) -> "Plan":
    from qmmr_torch.baselines import BASELINES
    from qmmr_torch.benchmark.estimators import make_estimator
    from qmmr_torch.benchmark.runner import Plan
    from qmmr_torch.benchmark.tasks import TASKS
    from qmmr_torch.cli.building import build
    from qmmr_torch.levels.settings import check_count

    check_count("seeds", settings["seeds"], high=10**6)
    check_count("first_seed", settings["first_seed"], low=0, high=10**9)
    variants = settings["variants"] or {}
    if not isinstance(variants, dict):
        raise InputError("variants must give keyword arguments by name, as in +variants.mine.stationary=true.")
    default = ["qmmr", "qmmr_stationary", "baselines"] if mode == "accuracy" else ["qmmr"]
    names = _names(settings["estimators"], default, baselines=list(BASELINES))
    built = {name: build(node, f"variants.{name}") if name in names else node for name, node in variants.items()}
    return Plan(
        estimators=[make_estimator(name, built) for name in names],
        tasks=_names(
            settings["tasks"], _DEFAULT_TASKS[mode], all=list(TASKS) if mode == "accuracy" else _DEFAULT_TASKS[mode]
        ),
        seeds=range(settings["first_seed"], settings["first_seed"] + settings["seeds"]),
        sizes=settings["episodes"] if isinstance(settings["episodes"], list) else [settings["episodes"]],
        rollouts=settings["rollouts"],
        device=settings["device"],
    )


def _names(given: Any, default: list[str], **groups: list[str]) -> list[str]:
    """One name or a list of them, in which the name of a group stands for its members."""
    names = default if given is None else given if isinstance(given, list) else [given]
    return list(dict.fromkeys(member for name in map(str, names) for member in groups.get(name, [name])))
