"""Following a warning's advice, in the amount that it names, gives a reliable and right answer."""

import re

import numpy as np
import pandas as pd

import qmmr_torch as qmmr
from qmmr_torch.policies import Named
from tests.checks.verdicts import QUICK, assert_right, assert_warns
from tests.evaluation.worlds import SMALL, flat, leaning, walk, walk_logs, walk_value


def amount(pattern, warning):
    return int(re.search(pattern.replace("#", r"([\d,]*\d)"), warning)[1].replace(",", ""))


def test_a_small_wide_table_that_never_calls_above_a_value():
    random = np.random.default_rng(0)
    table = pd.DataFrame({f"obs_{number}": random.normal(size=600) for number in range(25)})
    table["obs_lactate"], table["episode"] = random.uniform(0, 8, 600), np.arange(600)
    table["action"] = np.where((table["obs_lactate"] < 6) & (random.random(600) < 0.5), "call", "wait")
    table["reward"] = (table["action"] == "call") + 0.3 * random.normal(size=600)
    limits = {"always": 9, "as advised": 6}
    policies = {
        name: Named(lambda columns, limit=limit: np.where(columns["obs_lactate"] < limit, "call", "wait"))
        for name, limit in limits.items()
    }
    results = qmmr.compare(qmmr.load(table), policies, effort=0.3).results
    warning = assert_warns(results["always"], "never took", ", with call", "more effort", "Keep the target")
    assert 5.5 < float(re.search(r"obs_lactate above ([\d.]+)", warning)[1]) < 6.7
    assert_right(results["as advised"], 0.75)


def test_thin_logs_say_how_many_episodes_or_steps_would_do():
    def run(count, **options):
        return qmmr.evaluate(flat(np.zeros((count, 5), int), *rare(count)), always, **options)

    def rare(count):
        random = np.random.default_rng(0)
        actions = (random.random((count, 5)) < [0.5, 0.5, 0.05, 0.05, 0.05]) * 1
        return actions, actions + 0.3 * random.normal(size=actions.shape)

    always, table = leaning(1.0), {"discriminator": qmmr.Tabular(), "solver": qmmr.Exact()}
    warning = assert_warns(run(200, **table), "thin", "steps 2-4", "stationary=True")
    assert_right(run(amount("about # episodes", warning), **table), 5.0)
    assert_right(run(200, horizon=amount("horizon=#", warning), **table), 2.0)


def test_a_target_that_leaves_the_logs_is_told_a_horizon_that_they_cover():
    logs = walk_logs(300, 10, right=0.35)
    warning = assert_warns(qmmr.evaluate(logs, leaning(0.9), effort=0.5), "leaves the logs", "in observation")
    result = qmmr.evaluate(logs, leaning(0.9), effort=0.5, horizon=(horizon := amount("horizon=#", warning)))
    assert horizon >= 2
    assert_right(result, walk_value(0.9, horizon))


def test_actions_that_a_late_step_lacks_leave_the_earlier_steps():
    states, actions, rewards = walk()
    actions[:, 3] = 0
    logs = flat(states[:, :-1], actions, rewards)
    warning = assert_warns(qmmr.evaluate(logs, leaning(0.5), **QUICK), "never took", "at step 3.")
    assert_right(qmmr.evaluate(logs, leaning(0.5), horizon=amount("horizon=#", warning), **QUICK), 0.0)


def test_the_budget_that_a_warning_names_is_enough():
    def run(budget):
        solver = qmmr.ProjectedGradient(budget=budget, penalty=1e-4, steps=4)
        return qmmr.evaluate(walk_logs(600, 3), leaning(1.0), discriminator=SMALL, solver=solver)

    assert_right(run(amount("budget=#", assert_warns(run(1.5), "budget", "steps 1-2"))), walk_value(1.0, 3))
