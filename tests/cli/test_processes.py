"""Two real processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr

TRAIN = Path(__file__).parents[2] / "scripts" / "train.py"
LINEAR = ["discriminator=linear", "discriminator.features=mine.features", "solver=exact"]
BANDIT = ["data.path=bandit.csv", *LINEAR, "distributed_timeout=60"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def start_two(first, second):
    """As torchrun does on two machines, where no one parent would stop the survivor."""
    group = os.environ | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    processes = [
        subprocess.Popen(
            [sys.executable, TRAIN, "device=cpu", *arguments],
            env=group | {"RANK": str(rank)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank, arguments in enumerate((first, second))
    ]
    try:
        return [(process.communicate(timeout=120)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


def test_torchrun_gives_the_result_of_one_process(programs):
    # An odd number of rows, so that the shards are uneven and the second starts in the other state.
    lines = Path("bandit.csv").read_text().splitlines()
    Path("bandit.csv").write_text("\n".join(lines[:-1]))
    arguments = [*BANDIT, "policy=per_row", "policy.probabilities=rows.npy", "policy.epsilon_greedy=0.1", "device=cpu"]
    np.save("rows.npy", np.load("rows.npy")[:-1])
    programs.train(*arguments)
    alone = qmmr.Result.load("run")

    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*torchrun, f"--master-port={free_port()}", TRAIN, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=120)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Report: ") == 1
    [folder] = Path("outputs/train").iterdir()
    shards = [qmmr.Result.load(folder), qmmr.Result.load(folder / "rank-1")]
    assert [shard.estimate for shard in shards] == pytest.approx([alone.estimate] * 2)
    assert [shard.weights.shape[1] for shard in shards] == [59, 60]
    torch.testing.assert_close(torch.cat([shard.weights for shard in shards], 1), alone.weights)


def test_bad_input_in_one_process_is_named_by_both(programs):
    for message, status in start_two([*BANDIT, "policy=uniform"], ["data.path=absent.csv", "policy=uniform"]):
        assert status == 2
        assert "absent.csv: No such file" in message
        assert "Traceback" not in message


def test_a_process_that_dies_stops_the_other(programs):
    Path("dying.py").write_text("import os\n\ndef features(states, actions):\n    os._exit(9)\n")
    common = ["data.path=bandit.csv", "policy=uniform", "discriminator=linear", "distributed_timeout=60"]
    (message, status), _ = start_two(
        *([*common, f"discriminator.features={name}.features"] for name in ("mine", "dying"))
    )
    assert status != 0
    assert "another process" in message.lower()
    assert "Traceback" not in message
    assert not list(Path().rglob("result.json"))


def test_world_size_without_torchrun_is_explained(programs, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "Start the run with torchrun" in programs.refuse("train")
