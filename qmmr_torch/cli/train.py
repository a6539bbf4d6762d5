"""qmmr-train: one policy's value from logs."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from qmmr_torch.cli.entry import run_program
from qmmr_torch.cli.sweeps import Rows
from qmmr_torch.errors import InputError

if TYPE_CHECKING:
    from qmmr_torch.cli.running import Run
    from qmmr_torch.cli.sources import Source

_NAME = "the policy"


def main(arguments: Sequence[str] | None = None) -> None:
    run_program("train", _train, arguments)


def _train(config: DictConfig) -> Rows:
    from qmmr_torch.cli.running import estimated, sweep_row, with_error

    with estimated("train", config, _target, lambda fitted, policies: fitted.evaluate(policies[_NAME])) as run:
        if run is None:
            return []
        result = run.outcome
        if truth := run.true_value(_NAME, result):
            print(f"\nTrue value: {with_error(*truth)} (the estimate is off by {result.estimate - truth[0]:+.2g})")
        # One process would have to go through all the shards.
        baselines = _baselines(run) if run.processes.count == 1 else {}
        run.finish(baselines=baselines, true_value=truth[0] if truth else None)
    return [sweep_row(result, truth)]


def _target(settings: dict[str, Any], source: "Source") -> dict[str, object]:
    from qmmr_torch.baselines import BASELINES
    from qmmr_torch.cli.building import build_policy

    names = settings["baselines"] or []
    if not isinstance(names, list) or not all(str(name) in BASELINES for name in names):
        raise InputError(f"baselines must be a list of some of [{','.join(BASELINES)}], not {names}.")
    return {_NAME: build_policy(settings["policy"], "policy", default=source.task and source.task.target)}


def _baselines(run: "Run") -> dict[str, tuple[float, tuple[float, float] | None]]:
    from qmmr_torch.baselines import BASELINES
    from qmmr_torch.cli.running import optional

    options = {name: run.settings[name] for name in ("discount", "confidence", "seed", "device")}
    found = {}
    for name in run.settings["baselines"] or []:
        # An InputError only says that the logs do not allow this one, which is ordinary.
        with optional(f"The baseline {name}"), suppress(InputError):
            other = BASELINES[name](run.episodes, run.policies[_NAME], horizon=run.outcome.horizon, **options)
            found[name] = other.estimate, other.interval
    return found
