"""How fast the appendix's two schemes near the exact optimum."""

import numpy as np

from qmmr_torch.benchmark.experiments.panels import Panel
from qmmr_torch.benchmark.experiments.problems import low_rank
from qmmr_torch.observers import LevelReport, Observer
from qmmr_torch.solvers.exact import Exact
from qmmr_torch.solvers.no_regret import NoRegretFunctions, NoRegretWeights

_BUDGETS = {"Budget 10: zero loss is within reach": 10.0, "Budget 1: it binds": 1.0}


class _Losses(Observer):
    def level(self, report: LevelReport) -> None:
        self.by_step = report.loss_by_iteration.numpy()


def no_regret(steps: int) -> list[Panel]:
    """Proposition 14 at one level: the averaged weights' loss, less the least one within the same budget."""
    problem, count = low_rank(), 500
    logs, marks = problem.logs(count, 1, seed=0), np.unique(np.geomspace(1, steps, 60).round().astype(int))
    # G, the largest ‖f‖_n in the class. Its radius is Vmax = 1.
    largest = np.linalg.norm(problem.features[np.asarray(logs.observations), logs.actions.numpy()], 2) / count**0.5
    panels = []
    for title, budget in _BUDGETS.items():
        optimum, excess = float(problem.evaluate(logs, solver=Exact(budget=budget)).matching_loss), {}
        for scheme in (NoRegretWeights, NoRegretFunctions):
            losses = _Losses()
            problem.evaluate(logs, solver=scheme(budget, steps), observers=[losses])
            excess[scheme.__name__] = (losses.by_step[marks - 1] - optimum).tolist()
        rate = {"C · G / √T": (budget * largest / np.sqrt(marks)).tolist()}
        panels.append(Panel(title, "steps T", marks.tolist(), excess, rate, y_label="loss above the optimum"))
    return panels
