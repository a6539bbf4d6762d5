"""Two real processes on loopback against one."""

import datetime
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from tests.evaluation.worlds import FIXED, SMALL, flat, leaning, walk

CASES = {
    "fixed": FIXED,
    "automatic": {"discriminator": SMALL},
    "pooled": FIXED | {"stationary": True},
    "linear": {
        "discriminator": qmmr.Linear(lambda s, a: torch.stack([s[:, 0], a, a * 0 + 1], 1)),
        "solver": qmmr.Exact(),
    },
}


def logs(count):
    """The last 40 episodes all end after 2 steps, and some of the others are cut."""
    states, actions, rewards = walk(count, 4)
    lengths = np.where(np.arange(count) < count - 40, 4 - (np.arange(count) % 7 == 0), 2)
    return flat(states[:, :-1], actions, rewards, lengths, ended=lengths == 2)


def work(rank, store):
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{store}", datetime.timedelta(seconds=60), 2, rank)

    def run(count, policy, settings):
        shard = logs(count).select(slice(count - 40) if rank == 0 else slice(count - 40, None))
        with mock.patch.object(torch.distributed, "all_reduce", wraps=torch.distributed.all_reduce) as sent:
            result = qmmr.evaluate(shard, policy, distributed=True, **settings)
        return result, sum(call.args[0].numel() for call in sent.call_args_list)

    found = {name: run(200, leaning(0.7), settings) for name, settings in CASES.items()}
    found["larger"] = run(800, leaning(0.7), FIXED)
    try:
        run(200, lambda states, step: leaning(0.7 / (rank + step != 2 or rank == 0))(states), FIXED)
    except qmmr.InputError as error:
        found["failure"] = str(error)
    torch.distributed.destroy_process_group()
    return found


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    store = tmp_path_factory.mktemp("group") / "store"
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(work, (0, 1), (store, store)))


def test_two_processes_agree_with_one_send_little_and_fail_together(shards):
    for name, settings in CASES.items():
        whole, (first, _), (second, _) = (
            qmmr.evaluate(logs(200), leaning(0.7), **settings),
            *(each[name] for each in shards),
        )
        assert first.interval == second.interval
        assert first.interval == pytest.approx(whole.interval, abs=5e-3), name
        assert first.behavior_value == pytest.approx(whole.behavior_value)
        torch.testing.assert_close(torch.cat([first.weights, second.weights], 1), whole.weights, atol=0.02, rtol=0)
    assert shards[0]["larger"][1] == shards[0]["fixed"][1]
    assert "ZeroDivisionError" in shards[1]["failure"]
    assert "another process failed" in shards[0]["failure"]
