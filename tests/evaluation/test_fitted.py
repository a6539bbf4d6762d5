"""Fit once and evaluate many: the same results as `evaluate`, with the shared work done once and kept on disk."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from tests.evaluation.worlds import LEARNED, SMALL, Watch, leaning, walk_logs

LOGS, POLICIES = walk_logs(150, 3), {"left": leaning(0.3), "right": leaning(0.8)}
LINEAR = qmmr.Linear(lambda s, a: torch.stack([s[:, 0], a, a * 0 + 1], 1))


def assert_same(one, other):
    assert torch.equal(one.weights, other.weights)
    assert (one.interval, one.warnings, one.settings) == (other.interval, other.warnings, other.settings)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The fit, its folder, and what it gave for the first policy that it met."""
    watch, folder = Watch(), tmp_path_factory.mktemp("fit")
    fitted = qmmr.fit(LOGS, **LEARNED, discount=0.9, observers=[watch])
    assert watch.trained == [("dynamics model", None)]
    fitted.save(folder)
    return fitted, folder, fitted.evaluate(POLICIES["right"])


def test_a_fit_gives_the_results_of_evaluate_in_any_order_and_trains_only_what_is_the_policys_own(saved):
    (fitted, _, first), watch = saved, Watch()
    results = fitted.compare(POLICIES, observers=[watch]).results
    assert watch.trained == [("value network", "left"), ("value network", "right")]
    assert {each.policy: float(each.running_estimate) for each in watch.levels} == {
        name: pytest.approx(result.estimate) for name, result in results.items()
    }
    assert_same(results["right"], first)
    assert_same(results["left"], qmmr.evaluate(LOGS, POLICIES["left"], **LEARNED, discount=0.9))


def test_a_loaded_fit_gives_the_same_result_without_training_the_model_again(saved, tmp_path):
    (_, folder, first), watch = saved, Watch()
    LOGS.save(tmp_path / "logs.npz")
    loaded = qmmr.Fitted.load(folder, qmmr.load(tmp_path / "logs.npz"), observers=[watch])
    assert_same(loaded.evaluate(POLICIES["right"]), first)
    assert watch.trained == [("value network", "")]


def test_the_models_training_curves_outlast_an_evaluation(tmp_path):
    qmmr.fit(LOGS, **LEARNED | {"effort": 0.01}, log_dir=tmp_path).evaluate(POLICIES["left"])
    [events] = (tmp_path / "fit").iterdir()
    assert b"training/dynamics_model_loss" in events.read_bytes()


def test_what_the_fit_depends_on_cannot_change_with_the_policy(saved):
    with pytest.raises(qmmr.InputError, match="depends on horizon and discount"):
        saved[0].evaluate(POLICIES["left"], discount=1.0, horizon=2, confidence=0.8)
    with pytest.raises(qmmr.InputError, match="depends on seed"):
        qmmr.Fitted.load(saved[1], LOGS, seed=1, discount=0.9)
    for change in ({"body": torch.nn.Tanh()}, {"action_features": [[0.0], [1.0]]}):
        with pytest.raises(qmmr.InputError, match="depends on discriminator"):
            saved[0].evaluate(POLICIES["left"], discriminator=replace(LEARNED["discriminator"], **change))


@pytest.mark.parametrize(
    "other",
    [
        lambda: walk_logs(150, 3, seed=1),
        lambda: LOGS.select(slice(149)),
        lambda: replace(LOGS, rewards=LOGS.rewards + (torch.arange(450) == 449)),
        lambda: replace(LOGS, clusters=torch.arange(150) // 2),
        lambda: "logs.npz",
    ],
)
def test_other_episodes_are_refused(saved, other):
    with pytest.raises(qmmr.InputError, match="made from other episodes"):
        qmmr.Fitted.load(saved[1], other())


def edited(**changes):
    return lambda old: json.dumps(json.loads(old) | changes).encode()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("fit.npz", lambda old: old[:-100], "fit.npz is damaged"),
        ("fit.json", lambda old: old[:-100], "holds no saved fit"),
        ("fit.json", lambda old: b"[]", "holds no saved fit"),
        ("fit.json", edited(format_version=99), "format version 99"),
        ("fit.json", edited(options={"solver": {"class": "Path", "fields": {}}}), "holds no saved fit"),
        ("fit.json", edited(options={"colour": 1}), "holds no saved fit"),
        ("fit.json", edited(options={"discount": 7}), "discount must be"),
    ],
)
def test_a_damaged_fit_is_named(saved, name, change, message, tmp_path):
    path = shutil.copytree(saved[1], tmp_path / "fit") / name
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(qmmr.InputError, match=message):
        qmmr.Fitted.load(path.parent, LOGS)


def test_the_files_hold_plain_arrays_and_text(saved):
    assert sorted(path.name for path in saved[1].iterdir()) == ["fit.json", "fit.npz"]
    with np.load(saved[1] / "fit.npz", allow_pickle=False) as arrays:
        assert {arrays[name].dtype.kind for name in arrays} == {"f"}


def test_options_are_stored_whole_and_those_that_hold_code_are_asked_for_again(tmp_path):
    options = {
        "discriminator": replace(SMALL, action_features=[[0.0], [1.0]]),
        "solver": qmmr.ProjectedGradient(1e-3, steps=2),
        "signals": {"rights": LOGS.actions.numpy()},
        "reward_range": (-20, 20),
        "return_range": (-np.inf, 50),
        "horizon": np.int64(2),
    }
    for own, again in ((options, {}), (options | {"discriminator": LINEAR}, {"discriminator": LINEAR})):
        fitted = qmmr.fit(LOGS, **own)
        fitted.save(tmp_path)
        first, second = (
            each.evaluate(leaning(0.7), reward_range=(-20, 20))
            for each in (fitted, qmmr.Fitted.load(tmp_path, LOGS, **again))
        )
        assert_same(first, second)
        assert first.signals["rights"].interval == second.signals["rights"].interval
    with pytest.raises(qmmr.InputError, match="discriminator holds code"):
        qmmr.Fitted.load(tmp_path, LOGS)


def test_stored_signals_are_not_matched_to_rows_in_another_order(tmp_path):
    qmmr.fit(LOGS, discriminator=SMALL, signals={"rights": LOGS.actions}).save(tmp_path)
    reordered = replace(LOGS, source_rows=torch.arange(LOGS.steps).flip(0))
    with pytest.raises(qmmr.InputError, match="another order"):
        qmmr.Fitted.load(tmp_path, reordered)
    assert qmmr.Fitted.load(tmp_path, reordered, signals=None).options["signals"] is None
