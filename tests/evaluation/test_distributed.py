"""Two real processes on loopback against one."""

import datetime
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.levels.group import own_gpu
from qmmr_torch.networks.training import Trainer
from tests.evaluation.worlds import (
    FIXED,
    LEARNED,
    SMALL,
    Corridor,
    Watch,
    flat,
    leaning,
    regulator,
    regulator_logs,
    shortened,
    walk,
    walk_logs,
)
from tests.monitoring import chain

CASES = {
    "fixed": FIXED,
    "automatic": {"discriminator": SMALL},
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


def survey():
    """Sample weights, clusters that lie in both shards, and missing values in the first alone."""
    logs, numbers = walk_logs(200, 3), torch.arange(200)
    observations = logs.observations.masked_fill(torch.arange(600)[:, None] < 20, torch.nan)
    reading = replace(logs.reading, has_gaps=True)
    return replace(logs, observations=observations, reading=reading, weights=1.0 + numbers // 50, clusters=numbers % 70)


def risk(logs, **settings):
    return qmmr.evaluate(logs, leaning(0.7), signals={"rights": logs.actions}, distribution=True, **FIXED, **settings)


# The logs, the policy, the settings, and the critic that must serve. The last 40 episodes are the second shard.
WITH_CRITICS = {
    "network": lambda: (logs(200), leaning(0.7), LEARNED, "network"),
    "pooled": lambda: (survey(), leaning(0.7), LEARNED | {"stationary": True}, "network"),
    "counts": lambda: (chain.logs(), chain.policy(chain.EAGER), LEARNED, "counts"),
    "one step": lambda: (survey(), leaning(0.7), LEARNED | {"horizon": 1}, "additive"),
    "pixels": lambda: (
        qmmr.collect(Corridor(pixels=True), leaning(0.5), episodes=160, horizon=2, seed=0),
        leaning(0.7),
        LEARNED,
        "network",
    ),
}


def first_batch(episodes, policy, **settings):
    """The rows on which this process computes the first gradient, and the gradient that it then follows."""
    found, gradients = [], Trainer._gradients

    def first(trainer, networks, objective, rows):
        recording = replace(objective, loss=lambda own: found.append(own) or objective.loss(own))
        found.append(torch.cat([each.flatten() for each in gradients(trainer, networks, recording, rows)]))
        raise KeyboardInterrupt

    with mock.patch.object(Trainer, "_gradients", first), pytest.raises(KeyboardInterrupt):
        qmmr.evaluate(episodes, policy, **settings)
    return [each.numpy() for each in found]


def critics(rank, folder):
    def shard(episodes):
        return episodes.select(slice(-40) if rank == 0 else slice(-40, None))

    found = {"batch": first_batch(shard(logs(200)), leaning(0.7), distributed=True, **LEARNED)}
    for name, make in WITH_CRITICS.items():
        episodes, policy, settings, _ = make()
        found[name] = qmmr.evaluate(shard(episodes), policy, distributed=True, checkpoint=folder / name, **settings)
    watch, settings = Watch(), LEARNED | {"checkpoint": folder / "network"}
    if rank:  # as if this process had been stopped a level earlier
        (folder / "network/process-1/level-3.npz").unlink()
    qmmr.fit(shard(logs(200)), distributed=True, **settings).save(folder / "fit")
    fitted = qmmr.Fitted.load(folder / "fit", shard(logs(200)), distributed=True, observers=[watch], **settings)
    return found | {"resumed": (fitted.evaluate(leaning(0.7)), watch.trained)}


@shortened()
def work(rank, store):
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{store}", datetime.timedelta(seconds=60), 2, rank)

    def run(count, policy, settings):
        """The result, and how many numbers were sent up to each level. The checks then share a sample of rows."""
        shard = logs(count).select(slice(count - 40) if rank == 0 else slice(count - 40, None))
        sent, by_level, all_reduce = [], [], torch.distributed.all_reduce
        watch = Watch(lambda report: by_level.append(sum(sent)))
        with mock.patch.object(
            torch.distributed, "all_reduce", lambda part: sent.append(part.numel()) or all_reduce(part)
        ):
            return qmmr.evaluate(shard, policy, distributed=True, observers=[watch], **settings), by_level

    found = {name: run(200, leaning(0.7), settings) for name, settings in CASES.items()}
    part = slice(130) if rank == 0 else slice(130, None)
    found["sampled"] = qmmr.evaluate(regulator_logs(200, 3).select(part), regulator(0.8), distributed=True, **FIXED)
    found["survey"] = qmmr.evaluate(survey().select(part), leaning(0.7), history=1, distributed=True, **FIXED)
    found["risk"] = risk(survey().select(part), distributed=True)
    found["critics"] = critics(rank, store.parent)
    found["larger"] = run(800, leaning(0.7), FIXED)
    try:
        run(200, lambda states, step: leaning(0.7 / (rank + step != 2 or rank == 0))(states), FIXED)
    except qmmr.InputError as error:
        found["failure"] = str(error)
    torch.distributed.destroy_process_group()
    return found


@pytest.fixture(autouse=True)
def as_in_the_shards():
    with shortened():
        yield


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


@pytest.mark.parametrize("name", WITH_CRITICS)
def test_each_kind_of_critic_gives_what_it_gives_in_one_process(shards, name):
    """Each process draws its own imagined successors."""
    episodes, policy, settings, kind = WITH_CRITICS[name]()
    whole, (first, second) = qmmr.evaluate(episodes, policy, **settings), (each["critics"][name] for each in shards)
    assert kind in f"{first.settings['model']} {first.settings['regression']}"
    assert not any(note.startswith("No ") for note in first.notes)
    assert (first.interval, first.warnings) == (second.interval, second.warnings)
    assert first.interval == pytest.approx(whole.interval, abs=0.3 * whole.standard_error + 1e-5)


def test_processes_share_each_batch_and_resume_together(shards):
    rows, gradient = first_batch(logs(200), leaning(0.7), **LEARNED)
    for rank, found in enumerate(each["critics"] for each in shards):
        np.testing.assert_array_equal(found["batch"][0], rows[:, rank::2])
        np.testing.assert_allclose(found["batch"][1], gradient, atol=1e-5)
        resumed, trained = found["resumed"]
        assert not trained
        assert torch.equal(resumed.weights, found["network"].weights)


def test_sampled_actions_sample_weights_clusters_and_gaps_do_not_depend_on_the_shards(shards):
    wholes = {
        "sampled": qmmr.evaluate(regulator_logs(200, 3), regulator(0.8), **FIXED),
        "survey": qmmr.evaluate(survey(), leaning(0.7), history=1, **FIXED),
    }
    for name, whole in wholes.items():
        assert shards[0][name].interval == shards[1][name].interval == pytest.approx(whole.interval, abs=5e-3), name


def test_signals_and_the_distribution_do_not_depend_on_the_shards(shards):
    first, second, whole = (
        (*each.signals["rights"].interval, *each.distribution.cdf(1).interval, each.distribution.cvar(0.5).estimate)
        for each in (shards[0]["risk"], shards[1]["risk"], risk(survey()))
    )
    assert first == second == pytest.approx(whole, abs=0.02)


@pytest.mark.parametrize(("local", "current", "expected"), [("2", 0, 2), (None, 0, 1), ("2", 3, 3)])
def test_each_process_takes_its_own_gpu(local, current, expected, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", local or "")
    assert own_gpu(rank=5, current=current, count=4) == expected
