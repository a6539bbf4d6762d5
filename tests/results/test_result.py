import io
import json
import math
import re
import shutil
import sys
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch import Comparison, InputError, Result
from qmmr_torch.policies import EpsilonGreedy, Exported, Function, PerRow, Uniform
from qmmr_torch.results.naming import named, policy_name
from qmmr_torch.results.result import by_step
from qmmr_torch.results.rounding import with_span
from tests.monitoring import chain

VERSION_1 = Path(__file__).parents[1] / "monitoring" / "fixtures" / "version-1"
INF, NAN = math.inf, math.nan
AWKWARD_NAMES = ("../up/<b>$a^$", "方針\n\x1b[2J\udc80", "../UP/<b>$a^$")


def example(**changes):
    known = {"estimate": 90.4712, "interval": (89.2345, 91.7654), "behavior_value": 53.0612, "reliable": True}
    return replace(chain.result(), **known | {"gain_interval": (35.12, 39.61), "warnings": []} | changes)


def words(found):
    return " ".join(str(found).split())


def assert_same(loaded, original):
    for field in fields(Result):
        ours, theirs = getattr(loaded, field.name), getattr(original, field.name)
        if isinstance(theirs, torch.Tensor):
            torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)
        else:
            assert repr(ours) == repr(theirs), field.name


@pytest.mark.parametrize(
    ("value", "interval", "text"),
    [
        (90.4712, (89.2345, 91.7654), "90.5 (89.2 to 91.8)"),
        (0.004612, (0.004101, 0.005123), "0.00461 (0.00410 to 0.00512)"),
        (-12345.6, (-13579.0, -11111.0), "-12,300 (-13,600 to -11,100)"),
        (-0.001, (-2.0, 2.0), "0.0 (-2.0 to 2.0)"),
        (24.3, (-42_123.0, 129_456.0), "24 (-42,000 to 129,000)"),
        (1e-6, None, "1e-6"),
        (5.0, (4.0001, 5.9999), "5.0 (4.0 to 6.0)"),
        (1.23456e17, (1.2e17, 1.27e17), "1.235e17 (1.200e17 to 1.270e17)"),
        (3.14159e-12, (2e-12, 4.5e-12), "3.1e-12 (2.0e-12 to 4.5e-12)"),
        (2 / 3, (2 / 3, 2 / 3), "0.666667 (0.666667 to 0.666667)"),
        (0.0, (0.0, 0.0), "0 (0 to 0)"),
        (100.0, (100 - 1e-13, 100 + 1e-13), "100 (100 to 100)"),
        (12.3456, (-INF, INF), "12.35 (-infinity to infinity)"),
        (0.0, (-1.7e308, 1.7e308), "0 (-1.7e308 to 1.7e308)"),
        (NAN, (NAN, NAN), "unknown"),
    ],
)
def test_digits_match_the_uncertainty(value, interval, text):
    assert with_span(value, interval) == text


def test_summary_gives_value_then_interval_then_gain_then_verdict():
    lines = str(example(bound=1312.0, tight_bound=211.4, policy="rule", logs="300 episodes\naction: dose")).splitlines()
    assert lines[:8] == [
        "Policy: rule",
        "Logs:   300 episodes",
        "        action: dose",
        "",
        "Estimated value: 90.5, the expected return over 4 steps",
        "95% interval:    89.2 to 91.8, from 300 logged episodes",
        "Logging policy:  53.1. The target is better, by 37.4 (35.1 to 39.6).",
        "Reliable:        yes. No check found cause for doubt.",
    ]
    assert lines[9].startswith("Assumes:         that no unrecorded cause affected both the logged action and the")
    assert "Theorem" not in "".join(lines)
    assert "error is 1,310 (211 " in example(bound=1312.0, tight_bound=211.4)._repr_html_().partition("<details>")[2]
    assert repr(example()) == "Result(estimate 90.5, interval 89.2 to 91.8, reliable)"


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"behavior_value": 100.0, "gain_interval": (-11.0, -8.0)}, "is worse, by 9.5 (8.0 to 11.0)"),
        ({"behavior_value": 90.0, "gain_interval": (-1.0, 2.0)}, "cannot be told apart from it: the gain is 0.5 (-1.0"),
        ({"behavior_value": 90.4712, "gain_interval": (1e-14, 1e-14)}, "90.4712. The target earns the same."),
        ({"behavior_value": NAN, "gain_interval": (NAN, NAN)}, "Logging policy: unknown, because the logs end"),
        ({"gain_interval": (-1e6, 1e6)}, "Logging policy: 53.1. The target cannot"),
        ({"reliable": False, "warnings": ["Thin."]}, "seems better, by 37.4 (35.1 to 39.6). Reliable: NO."),
        ({"reliable": False, "warnings": ["Thin at step 3.", "Log more."]}, "Warnings: - Thin at step 3. - Log more."),
        ({"reliable": False, "behavior_value": 90.4712, "gain_interval": (0.0, 0.0)}, "seems to earn the same"),
        ({"outcome": "profit"}, "90.5, the expected total of profit over 4 steps 95%"),
        ({"outcome": "died", "minimize": True, "horizon": 1}, "the mean of died, to be kept low"),
        ({"outcome": "died", "minimize": True}, "The target is worse: it raises died by 37.4 (35.1 to 39.6)."),
        (
            {"minimize": True, "behavior_value": 100.0, "gain_interval": (-11.0, -8.0)},
            "is better: it lowers the return",
        ),
        ({"dropped_out": 30}, "Dropped out: 30 of 300 episodes (10%)."),
        ({"confidence": 0.99999, "discount": 0.9999}, "at discount 0.9999 99.999% interval"),
    ],
)
def test_summary_words(changes, phrase):
    assert phrase in words(example(**changes))


def test_summary_of_pooled_steps_says_that_the_theorem_does_not_cover_it():
    result = qmmr.evaluate(chain.logs(), chain.policy(chain.EAGER), stationary=True, discount=0.5, **chain.EXACT)
    assert re.search(r"Theorem 1 does not (cover|apply)", result._repr_html_())
    assert "bound on the error" not in result._repr_html_()
    assert "the expected endless return at discount 0.5" in str(result)
    assert all(note in words(result) for note in result.notes if "Theorem" not in note)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "utf-8"])
def test_any_terminal_can_print_any_text(encoding, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", terminal)
    comparison = chain.comparison(AWKWARD_NAMES)
    print(example(notes=["At δ ≤ 0.05."]), comparison, repr(comparison), flush=True)
    printed = terminal.buffer.getvalue().decode(encoding)
    assert ("At δ ≤ 0.05." if encoding == "utf-8" else "At delta <= 0.05.") in printed
    assert "\x1b" not in printed


@pytest.mark.parametrize(
    ("policy", "name"),
    [
        (chain.reward, "reward"),
        (chain.policy(chain.LAZY), "policy"),
        (torch.nn.Linear(1, 1), "Linear"),
        (EpsilonGreedy(Function(chain.cost, "logits"), 0.1), "EpsilonGreedy(Function(cost), epsilon=0.1)"),
        (Exported("home/agent.pt2", "logits"), "Exported(agent.pt2)"),
        (PerRow(), "PerRow()"),
    ],
)
def test_policies_are_named_as_their_owner_knows_them(policy, name):
    assert policy_name(policy) == name


def test_notebooks_get_text_not_markup():
    assert "&lt;i&gt;" in example(notes=["<i>"])._repr_html_()
    assert "../up/&lt;b&gt;$a^$" in chain.comparison(AWKWARD_NAMES)._repr_html_()


def test_comparison_ranks_and_names_the_ties():
    comparison = chain.comparison()
    first, second, last = comparison.ranking
    text = words(comparison)
    assert last == "lazy"
    assert text.index(f"1 {first} ") < text.index(f"2 {second} ") < text.index("3 lazy ")
    assert f"Cannot be told apart: - {first} from {second} Notes:" in text
    assert f"{first} {second} 0 0 to 0 no" in text
    gap = comparison.differences[second, last]
    assert gap.estimate == pytest.approx(chain.value(chain.EAGER) - chain.value(chain.LAZY), abs=1e-5)
    assert f"{second} lazy {re.sub('[()]', '', with_span(gap.estimate, gap.joint_interval))} yes" in text


def test_comparison_names_no_best_policy_from_a_doubtful_result():
    comparison = chain.comparison()
    best = comparison.ranking[0]
    doubtful = replace(comparison.results[best], reliable=False, warnings=["Thin."])
    text = words(replace(comparison, results=comparison.results | {best: doubtful}))
    assert "Best: unknown." in text
    assert f"Cannot be told apart: - {best} from any other, because its result is not reliable Notes" in text
    assert f"Warnings: - {best}: Thin." in text


@pytest.mark.parametrize("options", [{}, {"horizon": 2}, {"horizon": 6, "stationary": True}])
def test_reweighting_gives_the_true_value_of_another_signal(options):
    columns = chain.table()
    result = qmmr.evaluate(chain.logs(), chain.policy(chain.EAGER), discount=0.9, **chain.EXACT, **options)
    truth = chain.value(chain.EAGER, chain.cost, options.get("horizon", 4), 0.9)
    assert result.reweight(chain.cost(columns["observation"], columns["action"])) == pytest.approx(truth, abs=1e-5)
    assert result.reweight(torch.tensor(columns["reward"])) == pytest.approx(result.estimate, abs=1e-5)


@pytest.mark.parametrize("kept", [300, 200])
def test_a_reloaded_result_reweights_in_the_order_of_the_users_table(kept, tmp_path):
    columns = chain.table()
    order = np.random.default_rng(1).permutation(len(columns["step"]))
    columns = {name: column[order] for name, column in columns.items()}
    rows = np.column_stack(list(columns.values()))
    np.savetxt(tmp_path / "logs.csv", rows, "%g", ",", header=",".join(columns), comments="")
    episodes = qmmr.load(tmp_path / "logs.csv").select(slice(kept))
    qmmr.evaluate(episodes, chain.policy(chain.EAGER), **chain.EXACT).save(tmp_path)
    costs = chain.cost(columns["observation"], columns["action"])[columns["episode"] < kept]
    assert Result.load(tmp_path).reweight(costs) == pytest.approx(chain.value(chain.EAGER, chain.cost), abs=1e-5)


def test_a_signal_may_cover_the_rows_in_which_episodes_were_lost():
    table = {"episode": [1, 0, 0, 1, 2], "step": [1, 0, 1, 0, 0], "obs": [0.0] * 5, "action": [0] * 5}
    logs = qmmr.load(table | {"reward": [NAN, 1, 2, 3, 4]}, censored=True, ends="terminated")
    for values in ([NAN, 1, 2, 3, 4], [1, 2, 3, 4]):
        assert by_step(values, "cost", logs.steps, logs.source_rows, len(logs)).tolist() == logs.rewards.tolist()


def test_a_bad_signal_is_named():
    signal = chain.table()["reward"]
    with pytest.raises(InputError, match=f"has 5 values, but needs one for each of {len(signal)} steps"):
        chain.result().reweight(signal[:5])
    signal[7] = NAN
    with pytest.raises(InputError, match="signal is NaN at row 7"):
        chain.result().reweight(signal)


def test_saving_keeps_every_field_in_strict_json(tmp_path):
    result = example(bound=INF, behavior_value=NAN, gain_interval=(-INF, NAN), settings={"a": [INF, None], "δ": "inf"})
    result = named(result, chain.logs(), Uniform())
    result.save(tmp_path / "new")
    stored = json.loads((tmp_path / "new" / "result.json").read_text(), parse_constant=pytest.fail)
    promised = ("format_version", "estimate", "interval", "reliable", "warnings", "bound")
    assert [stored[key] for key in promised] == [3, 90.4712, [89.2345, 91.7654], True, [], None]
    with np.load(tmp_path / "new" / "weights.npz", allow_pickle=False) as arrays:
        assert np.array_equal(arrays["weights"], result.weights)
    assert_same(Result.load(tmp_path / "new"), result)
    assert_same(Result.load(str(tmp_path / "new" / "result.json")), result)


def test_a_comparison_reloads_whatever_its_names(tmp_path):
    comparison = chain.comparison(AWKWARD_NAMES)
    comparison.save(tmp_path / "run")
    loaded = Comparison.load(tmp_path / "run")
    assert (loaded.ranking, loaded.differences) == (comparison.ranking, comparison.differences)
    for name in AWKWARD_NAMES:
        assert_same(loaded.results[name], comparison.results[name])
    assert {path.name for path in tmp_path.rglob("*")} == {"run", "comparison.json", "comparison-weights.npz"}
    with pytest.raises(InputError, match=r"Use Comparison\.load"):
        Result.load(tmp_path / "run")


def test_version_1_still_opens():
    result, comparison = Result.load(VERSION_1), Comparison.load(VERSION_1)
    assert result.estimate == pytest.approx(chain.value(chain.EAGER, horizon=2), abs=1e-5)
    assert result.reweight(np.ones(int(result.lengths.sum()))) == pytest.approx(1 + 0.9, abs=1e-5)
    assert comparison.ranking == ["eager", "lazy"]
    assert comparison.results["lazy"].estimate == pytest.approx(chain.value(chain.LAZY, horizon=2), abs=1e-5)


def test_a_torn_pair_is_detected(tmp_path):
    chain.result().save(tmp_path)
    shutil.copy(VERSION_1 / "weights.npz", tmp_path)
    with pytest.raises(InputError, match=r"weights\.npz beside it belongs to another run"):
        Result.load(tmp_path)


def test_a_full_disk_leaves_the_old_pair_whole(tmp_path):
    resource = pytest.importorskip("resource")
    chain.result().save(tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**24, limits[1]))
    try:
        with pytest.raises(InputError, match=r"Cannot write .*weights\.npz"):
            example(weights=torch.ones(4, 2**21)).save(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same(Result.load(tmp_path), chain.result())
    assert len(list(tmp_path.iterdir())) == 2


def edited(**changes):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("result.json", Path.unlink, "Cannot read .*result.json"),
        ("weights.npz", Path.unlink, "Cannot read .*weights.npz"),
        ("result.json", lambda path: path.write_text('{"estimate": 1'), "it is damaged"),
        ("result.json", lambda path: path.write_text("[]"), "is no result.json"),
        ("result.json", edited(format_version=4), "format version 4.*Upgrade"),
        ("result.json", edited(interval=[1, "2"]), "interval cannot be '2'"),
        ("weights.npz", lambda path: path.write_bytes(path.read_bytes()[:-50]), "weights.npz beside it is damaged"),
        ("weights.npz", lambda path: np.savez(path, weights=np.array([print])), "pickled"),
    ],
)
def test_damage_is_named(name, damage, message, tmp_path):
    chain.result().save(tmp_path)
    damage(tmp_path / name)
    with pytest.raises(InputError, match=message):
        Result.load(tmp_path)
