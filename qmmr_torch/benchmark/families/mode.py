"""The benchmark on generated families: one record for each problem and estimator, and the table of them all."""

from collections.abc import Callable
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path

from tqdm import tqdm

from qmmr_torch.benchmark import tables
from qmmr_torch.benchmark.estimators import Estimator, Trial, make_estimator
from qmmr_torch.benchmark.families import FAMILIES, check_family, draw, scores
from qmmr_torch.benchmark.families.problem import Problem
from qmmr_torch.benchmark.records import Folder
from qmmr_torch.benchmark.runner import TARGET, Plan, fill_record
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.errors import InputError
from qmmr_torch.levels.settings import check_count

ALL_TASKS = tuple(FAMILIES)
MOST_STEPS_TO_GROW = 6000  # so that the larger logs stay under 100,000 steps
_VARIANTS = {"quick": {"discriminator": Neural(value_network=False)}, scores.REVEALED: {}}


def run(out: Path, plan: Plan, peers: bool = True, growth: int = 0) -> str:
    """Fill `out`, write results.md, and return the table.

    Args:
        out: the folder.
        plan: its tasks are families. Their sizes and rollouts are their own.
        peers: whether each family's peers run beside the plan's estimators.
        growth: how many of the smaller covered problems of records also run with 16 times the episodes.
    """
    for family in plan.tasks:
        check_family(family)
    check_count("growth", growth, low=0)
    if not isinstance(peers, bool):
        raise InputError(f"peers must be true or false, not {peers!r}.")
    if list(plan.sizes) != [None]:
        raise InputError("A generated problem draws its own number of episodes: leave episodes out.")
    folder = Folder(out)
    if plan.estimators or plan.prepare:
        _fill(folder, plan, {family: _estimators(plan, family, peers) for family in plan.tasks}, growth)
    return tables.publish(folder, scores.report, plan)


def _estimators(plan: Plan, family: str, peers: bool) -> list[Estimator]:
    named = [each.name for each in plan.estimators]
    others = [make_estimator(name, _VARIANTS) for name in scores.PEERS[family] if peers and name not in named]
    return [] if plan.prepare else [*plan.estimators, *others]


def _fill(folder: Folder, plan: Plan, estimators: dict[str, list[Estimator]], growth: int) -> None:
    """Go seed by seed, so that an interrupted run already has something for every family."""
    homes = {each.name: folder.adopt(each.name, each.settings) for own in estimators.values() for each in own}
    for seed in tqdm(plan.seeds, disable=None):
        for family in plan.tasks:
            problem = cache(partial(draw, family, seed))
            if not folder.has_facts(family, seed):
                folder.save_facts(family, seed, {**asdict(problem(1).truth), "steps": problem(1).logs.steps})
            runs, facts = [(family, 1, each) for each in estimators[family]], folder.facts(family, seed)
            if growth and family == "records" and facts["covered"] and facts["steps"] <= MOST_STEPS_TO_GROW:
                growth -= 1
                runs += [(scores.GROWN, scores.GROWTH, each) for each in plan.estimators if not plan.prepare]
            for task, scale, estimator in runs:
                trial = partial(_trial, partial(problem, scale), estimator, seed, plan.device)
                fill_record(homes[estimator.name] / f"{task}-seed{seed}.json", estimator, task, trial, plan.rerun)


def _trial(make: Callable[[], Problem], estimator: Estimator, seed: int, device: str) -> Trial:
    problem = make()
    if estimator.name == scores.REVEALED and problem.revealed is not None:
        problem = problem.revealed
    return Trial(problem.logs, {TARGET: problem.target}, problem.options.get("horizon", 1), seed, device)
