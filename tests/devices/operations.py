"""Count the operations that one more level launches on the stand-in device, on cartpole without a value network.

python -m tests.devices.operations
"""

from dataclasses import fields, replace

import qmmr_torch as qmmr
from qmmr_torch.benchmark.tasks import make_task
from tests.devices.stand_in import DEVICE, switched_on

SHORTER, LONGER = 18, 24  # both runs are focused, as the full one is


def launched(horizon):
    task = make_task("cartpole")
    logs = replace(task.logs(0, 300), behavior_log_prob=None)
    # The first release has no such field, and is counted by this program too.
    quick = {each.name: False for each in fields(qmmr.Neural) if each.name == "value_network"}
    with switched_on() as state:
        result = qmmr.evaluate(logs, task.target, horizon=horizon, discriminator=qmmr.Neural(**quick), device=DEVICE)
    assert result.settings["chosen_focus"]
    return state.launched, state.reads


if __name__ == "__main__":
    (before, reads_before), (after, reads) = launched(SHORTER), launched(LONGER)
    levels = LONGER - SHORTER
    print(f"{(after.total() - before.total()) / levels:.0f} operations a level")
    print(f"{(reads - reads_before) / levels:.1f} of them make the host wait")
