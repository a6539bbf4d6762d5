"""qmmr-benchmark: its records, its figures of merit, and its command line."""

import json
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import qmmr_torch as qmmr
from qmmr_torch.baselines import BASELINES, critic
from qmmr_torch.benchmark import accuracy, ranking
from qmmr_torch.benchmark.estimators import make_estimator
from qmmr_torch.benchmark.records import Folder, Outcome, Record
from qmmr_torch.benchmark.runner import Plan, fill
from qmmr_torch.benchmark.tasks import make_task
from qmmr_torch.cli.benchmark import main
from tests.benchmark.markdown import cells

TABULAR = [
    "+variants.exact.discriminator._target_=qmmr_torch.Tabular",
    "+variants.exact.solver._target_=qmmr_torch.Exact",
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plan(*names, seeds=(0, 1), variants=None):
    return Plan([make_estimator(name, variants) for name in names], ["clicks"], seeds, [200], rollouts=1000)


def estimates(folder):
    return {(each.estimator, each.seed): each.outcomes["target"].estimate for each in folder.records()}


def test_scores_by_hand():
    outcomes = [
        Outcome(11.0, (9.0, 13.0), reliable=True),
        Outcome(13.0, (12.0, 14.0), reliable=True),
        Outcome(5.0, (4.0, 6.0), reliable=False),
        Outcome(9.0, (-math.inf, math.inf), reliable=False),
    ]
    records = [Record("t", 1, "e", 0, {"target": each}, None, 0, 0, "") for each in outcomes]
    found = accuracy.score([*records, Record("t", 1, "e", 0, {}, "refused", 0, 0, "")], truth=10.0)
    assert found == accuracy.Score(3.0, pytest.approx(stats.sem([1, 9, 25, 1]) / 6), -0.5, 0.5, 1.5, 0.5, 0.25)


def test_spearman_and_regret():
    truths = np.array([1.0, 4.0, 2.0, 8.0, 5.0])
    for found in (np.array([0.0, 3.0, 3.0, 2.0, 1.0]), -truths, truths**2):
        assert ranking.spearman(found, truths) == pytest.approx(stats.spearmanr(found, truths).statistic)
    assert ranking.regret(np.array([0.0, 3.0, 3.0, 2.0, 1.0]), truths) == 5
    assert (ranking.spearman(0 * truths, truths), ranking.regret(truths, truths)) == (0, 0)


def test_records_hold_what_the_estimators_return_and_the_critic_is_trained_once(tmp_path, monkeypatch):
    monkeypatch.setattr(critic, "FIRST_UPDATES", 5)
    fits, fit = [], critic.fit_critic
    monkeypatch.setattr(critic, "fit_critic", lambda problem: fits.append(problem.seed) or fit(problem))
    fill(Folder(tmp_path), plan("neural_fqe", "wdr", "mwl", "qmmr", seeds=[4], variants={"qmmr": {"effort": 0.1}}))
    task, functions = make_task("clicks"), {**BASELINES, "qmmr": partial(qmmr.evaluate, effort=0.1)}
    found = estimates(Folder(tmp_path))
    assert found == {(name, 4): functions[name](task.logs(4, 200), task.target, seed=4).estimate for name, _ in found}
    assert (len(found), fits) == (4, [4])


def test_a_rerun_makes_only_what_is_missing(tmp_path):
    folder = Folder(tmp_path)
    fill(folder, plan("pdis", "wis"))
    whole, (lost, *kept) = estimates(folder), folder.current()
    before = [path.stat().st_ino for path in (*kept, tmp_path / "truth" / "clicks-target.json")]
    lost.rename(lost.with_name(f".{lost.name}.0.partial"))  # what a killed run leaves
    fill(folder, plan("pdis", "wis"))
    assert estimates(folder) == whole
    assert before == [path.stat().st_ino for path in (*kept, tmp_path / "truth" / "clicks-target.json")]


def test_preparing_rerunning_and_a_table_of_some_seeds(tmp_path):
    folder = Folder(tmp_path)
    accuracy.run(tmp_path, replace(plan("pdis"), prepare=True))
    assert folder.truth("clicks", "target")[1] > 0 and not folder.current()
    fill(folder, plan("pdis"))
    before = [path.read_text() for path in folder.current()]
    table = accuracy.run(tmp_path, replace(plan("pdis", seeds=[1]), rerun=True, whole_folder=False))
    assert [path.read_text() == text for path, text in zip(folder.current(), before, strict=True)] == [True, False]
    assert cells(table, "pdis")[0] == "1"


def test_records_of_other_settings_are_never_mixed_in(tmp_path):
    folder, (weak, strong) = Folder(tmp_path), ({"mine": {"estimator": "linear_fqe", "ridge": r}} for r in (0.01, 1))
    fill(folder, plan("mine", variants=weak))
    first = estimates(folder)
    table = accuracy.run(tmp_path, plan("mine", seeds=[0], variants=strong))
    assert cells(table, "mine")[0] == "1" and "other settings since: 2." in table
    assert estimates(folder)["mine", 0] != first["mine", 0]
    fill(folder, plan("mine", seeds=[], variants=weak))
    assert estimates(folder) == first
    assert make_estimator("qmmr").settings["solver"]["steps"] == qmmr.ProjectedGradient().steps


@pytest.mark.parametrize(
    ("text", "message"), [("{", "Cannot read"), ('{"version": 3}', "version 3"), ('{"version": 1}', "not a whole")]
)
def test_a_damaged_record_is_named(tmp_path, text, message):
    fill(Folder(tmp_path), plan("pdis", seeds=[0]))
    Folder(tmp_path).current()[0].write_text(text)
    with pytest.raises(qmmr.InputError, match=message) as caught:
        list(Folder(tmp_path).records())
    assert "clicks-n200-seed0.json" in str(caught.value)


def test_a_sweep_fills_one_folder_and_writes_the_table_and_the_figure(tmp_path):
    main(
        [
            "-m",
            "tasks=frozenlake",
            "estimators=[exact,tabular_fqe]",
            "episodes=40",
            "seeds=1",
            "first_seed=0,1",
            *TABULAR,
        ]
    )
    main(["tasks=clicks", "estimators=tabular_fqe", "episodes=[10,20]", "seeds=1", "rollouts=100"])
    out, task = tmp_path / "outputs" / "benchmark" / "accuracy", make_task("frozenlake")
    table = (out / "results.md").read_text(encoding="utf-8")
    lake, clicks = table.split("## frozenlake, n = 40")[1].split("## clicks, n = 20")
    errors = [BASELINES["tabular_fqe"](task.logs(seed, 40), task.target).estimate - 0.42233 for seed in (0, 1)]
    for name in ("exact", "tabular_fqe"):
        runs, rmse, *_ = cells(lake, name)
        assert (runs, float(rmse.split()[0])) == ("2", pytest.approx(np.sqrt(np.mean(np.square(errors))), abs=1e-3))
    assert cells(clicks, "tabular_fqe")[0] == "0 of 1" and "needs discrete observations" in clicks
    assert (out / "results.png").read_bytes().startswith(b"\x89PNG")


def test_ranking_goes_through_compare(tmp_path, capsys):
    main(
        [
            "mode=ranking",
            "tasks=frozenlake",
            "estimators=[exact,on_policy]",
            "episodes=100",
            "seeds=1",
            "out=.",
            *TABULAR,
        ]
    )
    table, task, family = capsys.readouterr().out, make_task("frozenlake"), ranking.family("frozenlake")
    truths = [task.true_value(policy)[0] for policy in family.values()]
    logs = task.logs(0, 100)
    found = [BASELINES["tabular_fqe"](logs, policy).estimate for policy in family.values()]
    _, spearman, _, regret, *_ = cells(table, "exact")
    assert float(spearman) == pytest.approx(stats.spearmanr(found, truths).statistic, abs=1e-3)
    assert float(regret) == pytest.approx(max(truths) - truths[np.argmax(found)], abs=1e-3)
    assert float(cells(table, "on_policy")[3]) == pytest.approx(max(truths) - np.mean(truths), abs=1e-3)
    assert len(family) >= 8 and len(ranking.family("cartpole")) >= 8


def test_the_shipped_variants_run(tmp_path):
    shared = ["tasks=clicks", "episodes=100", "seeds=1", "rollouts=100", "out=."]
    main([*shared, "estimators=[effort_4,qmmr_stationary]", "prepare=true"])  # which checks their settings
    names = ["untrained", "fixed_penalty", "one_step", "stationary_effort_4"]
    main([*shared, f"estimators=[{','.join(names)}]", *(f"++variants.{name}.effort=0.1" for name in names)])
    records = {each.estimator: each for each in Folder(tmp_path / "accuracy").records()}
    assert [each.refusal for each in records.values()] == [None] * 4
    settings = json.loads((tmp_path / "accuracy/records/untrained/current.json").read_text())["settings"]
    assert settings["discriminator"]["trained_units"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mode=fast"], "no mode 'fast'"),
        (["tasks=[cartpole,moon]"], "no task 'moon'"),
        (["estimators=magic"], "no estimator 'magic'"),
        (["estimators=[]"], "holds no records"),
        (["mode=agents"], "needs trained agents"),
        (["mode=agents", "agents=nowhere"], "Hopper-v3.zip is missing"),
        (["mode=agents", "tasks=cartpole"], "no task 'cartpole' with trained agents"),
        (["mode=families", "tasks=cartpole"], "no family 'cartpole'"),
        (["mode=families", "episodes=100"], "its own number of episodes"),
        (["mode=speed", "rows=[sideways]"], "sideways"),
        (["rerun=3"], "rerun must be true or false"),
        (["seeds=0"], "seeds must be"),
        (["episodes=[100,0]"], "episodes must be"),
        (["device=abacus"], "abacus"),
        (["mode=ranking", "tasks=clicks"], "no family"),
        (["estimators=mine", "+variants.mine.discount=0.5"], "cannot set discount"),
        (["estimators=mine", "+variants.mine.estimator=magic"], "estimator=magic"),
        (["estimators=mine", "+variants.mine=3"], "must be keyword arguments"),
    ],
)
def test_bad_input_ends_with_one_message_and_writes_nothing(arguments, message, capsys, tmp_path):
    with pytest.raises(SystemExit) as caught:
        main([*arguments, "out=results"])
    assert caught.value.code == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "results").exists()
