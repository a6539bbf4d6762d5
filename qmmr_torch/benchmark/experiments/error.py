"""The estimate's error: against the number of episodes, against its bounds, and against the class's dimension."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmmr_torch.benchmark.experiments.panels import Panel
from qmmr_torch.benchmark.experiments.problems import RANK, low_rank, root_mean_square
from qmmr_torch.population import random_design_bound


def tracking(seeds: int, counts: Sequence[int] = (50, 200, 800, 3200, 12800)) -> list[Panel]:
    """Theorem 8 and Corollary 10: the error and the tracking error fall as 1/√n, and their interaction as 1/n."""
    problem, horizon = low_rank(), 5
    population, value = problem.population(horizon), problem.value(horizon)
    q = problem.mdp.q_values(problem.target, horizon).numpy()
    following = np.vstack([(q[1:] * problem.target).sum(2), np.zeros(q.shape[1])])

    def measure(count: int, seed: int) -> list[float]:
        logs = problem.logs(count, horizon, seed)
        result = problem.evaluate(logs)
        columns = logs.observations, logs.actions, logs.rewards
        states, actions, rewards = (np.asarray(column).reshape(count, horizon).T for column in columns)
        steps = np.arange(horizon)[:, None]
        noise = rewards + following[steps, np.roll(states, -1, 0)] - q[steps, states, actions]
        # Term (II) in the proof of Corollary 10: what it costs not to know the population's weights.
        cost = ((result.weights - population.weights_on(logs)).numpy() * noise).mean(1).sum()
        return [result.estimate - value, cost, *population.tracking_error(logs, result.weights)[[0, -1]].tolist()]

    rows = [root_mean_square([measure(count, seed) for seed in range(seeds)]) for count in counts]
    errors, costs, first, last = (list(column) for column in zip(*rows, strict=True))
    terms = [random_design_bound(population, count) for count in counts]
    return [
        Panel(
            "Error of the estimate (RMSE)",
            "episodes n",
            list(counts),
            {"whole error": errors, "part due to w − w*": costs},
            {
                "Corollary 10's leading term, ∝ 1/√n": [each.leading for each in terms],
                "∝ 1/n": [0.5 * costs[-1] * counts[-1] / count for count in counts],
            },
        ),
        Panel(
            "Tracking error ‖w − w*‖",
            "episodes n",
            list(counts),
            {"first level": first, "last level": last},
            {"Theorem 8 at the last level, ∝ 1/√n": [float(each.tracking[-1]) for each in terms]},
        ),
    ]


def bounds(
    seeds: int, horizons: Sequence[int] = (1, 2, 4, 8, 16, 32), counts: Sequence[int] = (100, 400, 1600, 6400, 25600)
) -> list[Panel]:
    """Theorem 1: how much room the bounds leave when Q is in the class, and how they fail when it is not."""
    problem = low_rank()
    blind = replace(problem, features=problem.features.sum(2, keepdims=True))  # the constant alone

    def measure(realizable: bool, count: int, horizon: int) -> np.ndarray:
        """[3, seeds]: the absolute error, Theorem 1's bound and the tight one."""
        chosen, value = problem if realizable else blind, problem.value(horizon)
        results = (chosen.evaluate(problem.logs(count, horizon, seed)) for seed in range(seeds))
        return np.array([(abs(each.estimate - value), each.bound, each.tight_bound) for each in results]).T

    by_horizon = np.array([measure(True, 1000, horizon) for horizon in horizons])
    slack = {
        "Theorem 1's bound": np.median(by_horizon[:, 1], 1).tolist(),
        "tight bound": np.median(by_horizon[:, 2], 1).tolist(),
        "largest error of all seeds": by_horizon[:, 0].max(1).tolist(),
    }
    coverage = {}
    for realizable, case in ((True, "Q in the class"), (False, "Q outside")):
        errors, printed, tight = np.stack([measure(realizable, count, 2) for count in counts], 1)
        coverage[f"Theorem 1, {case}"] = (errors <= printed).mean(1).tolist()
        coverage[f"tight, {case}"] = (errors <= tight).mean(1).tolist()
    return [
        Panel("Slack at 95%, n = 1,000", "horizon H", list(horizons), slack, {"range of returns": list(horizons)}),
        Panel("Share of runs within the bound, H = 2", "episodes n", list(counts), coverage, y_scale="linear"),
    ]


def dimension(
    seeds: int, widths: Sequence[int] = (4, 8, 16, 32, 64, 128, 256), counts: Sequence[int] = (400, 4000)
) -> list[Panel]:
    """Theorem 1 has no term in the dimension: spare features can raise the error only by raising the weights."""
    whole, horizon = low_rank(states=1000, spare_features=max(widths) - RANK), 3
    problems, value = [replace(whole, features=whole.features[..., :width]) for width in widths], whole.value(horizon)
    errors, shares = {}, {}
    for count in counts:
        misses, sizes = np.zeros((2, seeds, len(widths)))
        for seed in range(seeds):
            logs = whole.logs(count, horizon, seed)
            for place, result in enumerate(problem.evaluate(logs) for problem in problems):
                misses[seed, place], sizes[seed, place] = result.estimate - value, result.second_moment.mean()
        errors[f"n = {count:,}"] = root_mean_square(misses * count**0.5)
        shares[f"n = {count:,}"] = root_mean_square(misses * count**0.5 / sizes)

    def panel(title: str, curves: dict[str, list[float]]) -> Panel:
        start = next(iter(curves.values()))[0]
        root = [start * (width / widths[0]) ** 0.5 for width in widths]
        return Panel(title, "features d", list(widths), curves, {"∝ √d": root}, y_scale="linear")

    return [panel("RMSE × √n", errors), panel("The same, divided by the mean ‖w‖", shares)]
