"""The situations' true values, and the table that counts their runs."""

import json

import numpy as np
import pytest

from qmmr_torch.benchmark import situations
from qmmr_torch.benchmark.records import Folder, Outcome, Record
from qmmr_torch.benchmark.runner import Plan
from qmmr_torch.benchmark.situations import tasks
from qmmr_torch.errors import InputError
from qmmr_torch.policies.target import Target


@pytest.mark.parametrize(
    ("make", "chance"),
    [
        (tasks.delayed_effect, 0.5),
        (tasks.target_with_memory, 0.5),
        (tasks.repeated_users, 0.5),
        (tasks.sampled_rows, 0.5),
        (tasks.catalogue, 0.001),
    ],
)
def test_importance_sampling_finds_the_stated_value(make, chance):
    estimates = []
    for problem in map(make, range(12)):
        logs = problem.episodes
        target, rows = Target(problem.policy, logs), logs.offsets.new_tensor(range(logs.steps))
        ratios = target.log_prob(logs.observations, logs.actions, 0, rows).exp().view(len(logs), -1) / chance
        returns = (ratios.cumprod(1) * logs.rewards.view(len(logs), -1)).sum(1)
        estimates.append(np.average(returns.numpy(), weights=None if logs.weights is None else logs.weights.numpy()))
        estimates[-1] -= problem.truth
    assert abs(np.mean(estimates)) < 4 * np.std(estimates) / 12**0.5


def test_the_table_counts_stored_runs_and_the_other_modes_warnings(tmp_path):
    out, plan = tmp_path / "situations", Plan([], ["users"], range(3))
    (out / "quick" / "users").mkdir(parents=True)
    for seed, warnings in [(1, []), (2, ["Too few."])]:
        missed = {"truth": 0.0, "interval": [1, 2], "warnings": warnings}
        (out / "quick" / "users" / f"seed-{seed}.json").write_text(json.dumps(missed))
    folder = Folder(tmp_path / "accuracy")
    for seed, warning in enumerate(["The logs are thin.", "It takes actions that the logs never took."]):
        record = Record("taxi", 9, "qmmr", seed, {"target": Outcome(0.0, warnings=[warning])}, None, 1.0, 1.0, "cpu")
        folder.save(folder.place(folder.adopt("qmmr", {}), "taxi", 9, seed), record, {})
    text = situations.run(out, plan)
    cells = [cell.strip() for cell in text.splitlines()[2].split("|")[2:-1]]
    assert cells == ["2 of 3", "1 of 3", "none needed", "1 of 3", "1 of 3"]
    assert "`mode=accuracy`: 1 of 2. `taxi`: 1." in text
    with pytest.raises(InputError, match="no situation 'user'"):
        situations.run(out, Plan([], ["user"], range(3)))
