"""qmmr-compare: several policies on one set of logs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from qmmr_torch.cli.entry import run_program
from qmmr_torch.cli.sweeps import Rows
from qmmr_torch.errors import InputError

if TYPE_CHECKING:
    from qmmr_torch.cli.sources import Source


def main(arguments: Sequence[str] | None = None) -> None:
    run_program("compare", _compare, arguments)


def _compare(config: DictConfig) -> Rows:
    from qmmr_torch.cli.running import estimated, sweep_row, with_error

    with estimated("compare", config, _targets, lambda fitted, policies: fitted.compare(policies)) as run:
        if run is None:
            return []
        results = run.outcome.results
        truths = {name: run.true_value(name, result) for name, result in results.items()}
        if lines := [f"True value of {name}: {with_error(*truth)}" for name, truth in truths.items() if truth]:
            print("", *lines, sep="\n")
        run.finish()
    return [{"policy": name} | sweep_row(result, truths[name]) for name, result in results.items()]


def _targets(settings: dict[str, Any], source: "Source") -> dict[str, object]:
    from qmmr_torch.cli.building import build_policy
    from qmmr_torch.policies import EpsilonGreedy

    nodes, task = settings["policies"], source.task
    if nodes is None and task is not None:
        return {"target": task.target, "noisy target": EpsilonGreedy(task.target, 0.2), "behavior": task.behavior}
    if not isinstance(nodes, dict) or not nodes:
        raise InputError(
            "Say which policies to compare, as in +policies.mine=my_module.my_policy +policies.random=uniform, or "
            "+policy@policies.new=sb3 policies.new.model=FILE."
        )
    return {str(name): build_policy(node, f"policies.{name}", task and task.target) for name, node in nodes.items()}
