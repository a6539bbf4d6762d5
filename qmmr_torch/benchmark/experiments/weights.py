"""The size of the weights over many levels, with and without Bellman completeness.

A level's weights depend on nothing later, so one run gives the estimate for every shorter horizon too.
"""

import numpy as np

from qmmr_torch.benchmark.experiments.panels import Panel
from qmmr_torch.benchmark.experiments.problems import Problem, low_rank, root_mean_square, unstable
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.discriminators.tabular import Tabular
from qmmr_torch.results.result import Result
from qmmr_torch.solvers.exact import Exact
from qmmr_torch.solvers.projected_gradient import ProjectedGradient

# One run's second moment and reweighted reward at each level.
Curves = tuple[np.ndarray, np.ndarray]
BUDGET = 10.0


def horizon(seeds: int, levels: int = 30, count: int = 2000) -> list[Panel]:
    """Cumulative importance weights also have no matching loss, but the least second moment does not grow with H."""
    problem = low_rank()

    def measure(logs: Episodes) -> dict[str, Curves]:
        columns = logs.observations, logs.actions, logs.rewards
        states, actions, rewards = (np.asarray(column).reshape(count, levels) for column in columns)
        ratios = (problem.target / problem.behavior)[states, actions].cumprod(1)
        normalized = ratios / ratios.mean(0)
        return {
            "Linear": _curves(problem.evaluate(logs)),
            "Tabular": _curves(problem.evaluate(logs, discriminator=Tabular())),
            "importance sampling": (np.sqrt((ratios**2).mean(0)), (ratios * rewards).mean(0)),
            "the same, self-normalized": (np.sqrt((normalized**2).mean(0)), (normalized * rewards).mean(0)),
        }

    # E[ρ²] follows the chain in which each action has the mass π² / π_D.
    masses, squares = problem.mdp.initial.numpy(), []
    for _ in range(levels):
        masses = np.einsum("s,sa,sat->t", masses, problem.target**2 / problem.behavior, problem.mdp.continuation)
        squares.append(float(masses.sum()) ** 0.5)
    runs = [measure(problem.logs(count, levels, seed)) for seed in range(seeds)]
    return _panels(problem, runs, {"importance sampling, population": squares})


def completeness(seeds: int, levels: int = 24, count: int = 2000) -> list[Panel]:
    """With Q in the class and no loss, the weights can still grow exponentially. Completeness or a budget stops it."""
    problem, complete = unstable(), unstable(complete=True)

    def measure(logs: Episodes) -> dict[str, Curves]:
        return {
            "Exact": _curves(problem.evaluate(logs)),
            f"Exact, budget {BUDGET:g}": _curves(problem.evaluate(logs, solver=Exact(budget=BUDGET))),
            f"ProjectedGradient, budget {BUDGET:g}": _curves(
                problem.evaluate(logs, solver=ProjectedGradient(penalty=1e-6, budget=BUDGET))
            ),
            "Exact, complete class": _curves(complete.evaluate(logs)),
        }

    runs = [measure(problem.logs(count, levels, seed)) for seed in range(seeds)]
    return _panels(problem, runs, {"Exact, population": problem.population(levels).coverage.tolist()})


def _curves(result: Result) -> Curves:
    return result.second_moment.numpy(), result.reweighted_rewards.numpy()


def _panels(problem: Problem, runs: list[dict[str, Curves]], populations: dict[str, list[float]]) -> list[Panel]:
    levels = list(range(1, len(next(iter(populations.values()))) + 1))
    values = np.array([problem.value(level) for level in levels])
    sizes = {name: np.median([run[name][0] for run in runs], 0).tolist() for name in runs[0]}
    errors = {name: root_mean_square([run[name][1].cumsum() - values for run in runs]) for name in runs[0]}
    shift = [abs(problem.mdp.value(problem.behavior, level) - values[level - 1]).item() for level in levels]
    return [
        Panel("Second moment ‖w‖ at level H (median)", "horizon H", levels, sizes, populations, "linear"),
        Panel("Error of the estimate (RMSE)", "horizon H", levels, errors, {"the behavior's value": shift}, "linear"),
    ]
