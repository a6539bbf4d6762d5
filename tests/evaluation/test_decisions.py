"""The answers beside the value, against exact values and identities. A table's class keeps most of them exact."""

import dataclasses
import math
from functools import cache

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.benchmark.decisions import worlds
from qmmr_torch.monitoring.report import write_report
from qmmr_torch.policies import Named
from tests.monitoring import chain
from tests.release.world import FIXTURES

QUICK = {"discriminator": qmmr.Neural(value_network=False), "solver": qmmr.ProjectedGradient(penalty=1e-4)}
MARKUP = "<script>$a^$"
TREAT, WAIT, COIN = (
    Named(lambda c, p=p: {"treat": p + 0 * c["ill"], "wait": 1 - p + 0 * c["ill"]}) for p in (1, 0, 0.5)
)


def clinic(count=4000, shift=0.0):
    """Three visits under a coin. The ill drop out far more, cost 2 a visit, and recover by half if they are treated."""
    random, rows = np.random.default_rng(0), []
    ill, present = random.random(count) < 0.5, np.ones(count, bool)
    for step in range(3):
        treated, lost = random.random(count) < 0.5, random.random(count) < 0.05 + 0.35 * ill
        cost = np.where(lost, np.nan, 2.0 * ill + random.normal(0, 0.1, count) + shift * (step == 2))
        columns = np.arange(count), np.full(count, step), ill, np.where(treated, "treat", "wait"), cost
        rows.append([each[present] for each in columns])
        ill, present = ill & ~(treated & (random.random(count) < 0.5)), present & ~lost
    return dict(zip(("episode", "step", "ill", "action", "cost"), map(np.concatenate, zip(*rows)), strict=True))  # noqa: B905


def read(table, **roles):
    return qmmr.load(table, {"observation": "ill", "reward": "cost"} | roles, censored=True, ends=3)


def running(chance, ill=0.5):
    return (2 * ill * (1 - chance / 2) ** np.arange(3)).cumsum()


def holds(interval, truth):
    return interval[0] <= truth <= interval[1]


@cache
def compared():
    table = clinic()
    asked = {"minimize": True, "by": "ill", "signals": {"treated": table["action"] == "treat"}}
    return qmmr.compare(read(table), {"wait": WAIT, "coin": COIN, "treat": TREAT}, **asked, **chain.EXACT)


def test_current_practice_gains_nothing_over_itself_when_the_ill_drop_out():
    result, table = compared().results["coin"], clinic()
    assert holds(result.behavior_interval, running(0.5)[-1])
    assert np.nanmean(table["cost"]) * 3 < result.behavior_interval[0] - 0.2  # as those who stayed would have it
    assert holds(result.gain_interval, 0)
    assert holds(result.signals["treated"].gain_interval, 0)
    assert float(result.logged_rewards.sum()) == pytest.approx(result.behavior_value)
    assert result.dropped_out == np.isnan(table["cost"]).sum()
    assert result.reweight(table["cost"]) == pytest.approx(result.estimate)


@pytest.mark.parametrize("kept", ["all", "all but a few of the lost"])
def test_a_gain_does_not_depend_on_the_outcomes_origin(kept):
    def gain(shift):
        logs = read(clinic(1000, shift))
        logs = logs if kept == "all" else logs.select(~logs.lost | (logs.lost.cumsum(0) < 4))
        return qmmr.evaluate(logs, TREAT, running_total=False, **chain.EXACT).gain_interval

    assert gain(120.0) == pytest.approx(gain(0.0), abs=0.003)


def test_few_who_drop_out_are_treated_as_kaplan_and_meier_would():
    logs = read(clinic(1000))
    result = qmmr.evaluate(logs.select(~logs.lost | (logs.lost.cumsum(0) < 4)), TREAT, discount=0.5, **chain.EXACT)
    assert result.behavior_value == pytest.approx(float(result.logged_rewards @ 0.5 ** torch.arange(3.0).double()))
    assert (result.dropped_out, result.running_total) == (3, None)


def test_the_running_total_holds_the_truth_at_every_step():
    result = compared().results["treat"]
    totals, truths = result.running_total, (running(1), running(0.5), running(1) - running(0.5))
    assert (totals.steps, totals.target.estimates[-1]) == ([1, 2, 3], result.estimate)
    for band, truth in zip((totals.target, totals.logging, totals.gain), truths, strict=True):
        assert all(map(holds, band.intervals, truth))
        assert np.ptp(band.intervals, axis=1).max() < 0.3
    assert totals.target.intervals[-1][0] < result.interval[0]


def test_an_episode_stays_in_the_group_of_its_first_row():
    result = compared().results["treat"]
    assert list(result.groups) == [False, True]
    ill, well = result.groups["True"], result.groups[0]
    assert holds(ill.interval, running(1, ill=1)[-1])
    assert holds(ill.gain_interval, (running(1, ill=1) - running(0.5, ill=1))[-1])
    assert holds(well.gain_interval, 0)
    assert (ill.episodes * ill.estimate + well.episodes * well.estimate) / 4000 == pytest.approx(result.estimate, 0.01)
    assert result.groups_p_value < 0.001 < compared().results["coin"].groups_p_value
    assert "Better for: True (allowing" in " ".join(str(result).split())


def test_a_class_that_is_blind_to_the_column_does_not_shrink_the_groups():
    random = np.random.default_rng(0)
    ward = random.choice(["a", "b", "never treated", "tiny"], 3000, p=[0.4, 0.4, 0.195, 0.005])
    treated = (random.random(3000) < 0.5) & (ward != "never treated")
    cost = treated * (ward == "a") + random.normal(size=3000)
    table = {"ill": random.normal(size=3000), "ward": ward, "action": np.where(treated, "treat", "wait"), "cost": cost}
    logs = qmmr.load(table, {"observation": ["ill", "ward"], "reward": "cost"})
    blind = qmmr.Linear(lambda _, actions: torch.stack([actions, 1 - actions], 1).float())
    groups = qmmr.evaluate(logs, TREAT, by="Ward", discriminator=blind, solver=qmmr.Exact()).groups
    for label in "ab":
        own = cost[treated & (ward == label)]
        assert groups[label].estimate == pytest.approx(own.mean(), abs=1e-4)
        assert np.ptp(groups[label].interval) / 2 == pytest.approx(1.96 * own.std() / len(own) ** 0.5, rel=0.15)


def test_a_group_that_cannot_be_told_says_why():
    random = np.random.default_rng(0)
    ward = np.repeat(["a", "never treated", "tiny"], [2900, 90, 10])
    action = np.where((random.random(3000) < 0.5) & (ward != "never treated"), "treat", "wait")
    table = {"ill": random.normal(size=3000), "ward": ward, "action": action, "cost": random.normal(size=3000)}
    logs = qmmr.load(table, {"observation": "ill", "reward": "cost", "covariate": "ward"})
    result = qmmr.evaluate(
        logs, Named(lambda c: {"treat": 0.6 + 0 * c["ill"], "wait": 0.4 + 0 * c["ill"]}), by="ward", **QUICK
    )
    assert [each.reliable for each in result.groups.values()] == [True, False, False]
    assert "Group tiny: It has only 10 episodes" in str(result)
    assert math.isnan(result.groups_p_value)
    with pytest.raises(qmmr.InputError, match=r"'site', but the state has \['ill', 'ward'\].*covariate"):
        qmmr.evaluate(logs, TREAT, by="site")


def test_lower_is_better_in_the_ranking_and_in_words():
    comparison = compared()
    assert (comparison.ranking, comparison.best.name) == (["treat", "coin", "wait"], "treat")
    assert "it is better than the logging policy: it lowers cost by" in " ".join(str(comparison).split())
    assert "The target is worse: it raises cost by" in str(comparison.results["wait"])
    relative = comparison.first.relative_gain
    assert holds(relative.interval, running(1)[-1] / running(0.5)[-1] - 1)
    assert relative.interval[1] < 0


def test_joint_intervals_lie_between_single_ones_and_bonferronis():
    comparison = compared()
    pair, rough = comparison.differences["treat", "wait"], qmmr.Comparison(comparison.results, comparison.differences)
    assert (
        np.ptp(pair.interval) < np.ptp(pair.joint_interval) < np.ptp(rough.differences["treat", "wait"].joint_interval)
    )
    assert np.ptp(comparison.first.gain_interval) < np.ptp(comparison.best.gain_interval)
    assert holds(pair.signals["treated"].interval, 3)


def test_everything_is_stored_and_results_subtract_after_loading(tmp_path):
    comparison = compared()
    comparison.save(tmp_path)
    loaded = qmmr.Comparison.load(tmp_path)
    assert (loaded.joint, loaded.differences, str(loaded)) == (
        comparison.joint,
        comparison.differences,
        str(comparison),
    )
    one, other = loaded.results["wait"], loaded.results["treat"]
    for name in ("groups", "running_total", "balance", "exposure", "basis", "signals", "relative_gain"):
        assert getattr(one, name) == getattr(comparison.results["wait"], name)
    difference, stored = one - other, comparison.differences["wait", "treat"]
    assert difference.interval == difference.joint_interval == pytest.approx(stored.interval)
    assert difference.signals["treated"].interval == pytest.approx(stored.signals["treated"].interval)
    assert (one - one).interval == (0, 0)
    with pytest.raises(qmmr.InputError, match="horizon of 3 and of 4"):
        one - chain.result()
    with pytest.raises(qmmr.InputError, match="different logs"):
        one - qmmr.evaluate(read(clinic(4000, 1.0)), TREAT, running_total=False, **chain.EXACT)


def test_clusters_are_kept_for_a_difference(tmp_path):
    logs = dataclasses.replace(chain.logs(), clusters=torch.arange(300) // 10, weights=1.0 + torch.arange(300.0) % 3)
    comparison = qmmr.compare(logs, {"a": chain.policy(chain.EAGER), "b": chain.policy(chain.LAZY)}, **QUICK)
    comparison.results["a"].save(tmp_path)
    found = qmmr.Result.load(tmp_path) - comparison.results["b"]
    assert found.interval == pytest.approx(comparison.differences["a", "b"].interval)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_stored_comparisons_of_earlier_formats_have_a_winner(release):
    comparison = qmmr.Comparison.load(FIXTURES / release)
    (a, first), (b, second) = list(comparison.results.items())[:2]
    assert np.ptp(first.interval) < np.ptp(comparison.best.interval) < 1.5 * np.ptp(first.interval)
    assert (first - second).interval == pytest.approx(
        comparison.differences[a, b].interval, abs=np.ptp(first.interval) / 4
    )
    assert first.episodes_for(np.ptp(first.interval) / 2) == pytest.approx(first.episodes, abs=1)
    with pytest.raises(qmmr.InputError, match="Evaluate the policy again"):
        first.sensitivity()


def test_the_bound_reaches_the_truth_under_a_known_confounder():
    logs = qmmr.load(worlds.confounded(3000, 0), {"observation": "marker", "reward": "outcome"})
    result, truth = qmmr.evaluate(logs, Named(lambda _: "treat"), **QUICK), worlds.Confounder.exact()
    bound = result.sensitivity(outcome=truth.outcome, action=truth.action)
    assert result.estimate - truth.value == pytest.approx(bound.bias, rel=0.12)
    assert holds(bound.gain_interval, truth.gain)
    assert result.sensitivity(0, 0).interval == result.interval
    assert result.sensitivity(bound.robustness, bound.robustness).gain_interval[0] == pytest.approx(0, abs=1e-6)
    for shares in ((0.1, 1), (5, 0.1), ("0.1", 0.1)):
        with pytest.raises(qmmr.InputError, match="must be a share"):
            result.sensitivity(*shares)


def test_following_the_advice_on_episodes_gives_the_precision():
    first = qmmr.evaluate(read(clinic(1000)), TREAT, running_total=False, **chain.EXACT)
    wanted = np.ptp(first.gain_interval) / 4
    logs = read(clinic(first.episodes_for(wanted, gain=True)))
    assert np.ptp(qmmr.evaluate(logs, TREAT, running_total=False, **chain.EXACT).gain_interval) / 2 == pytest.approx(
        wanted, rel=0.15
    )


def test_no_number_of_episodes_makes_up_for_an_action_that_is_never_tried():
    table = {"ward": ["east", "west"] * 300, "action": ["wait"] * 3 + ["treat"], "cost": np.arange(600.0) % 5}
    logs = qmmr.load(table | {"action": table["action"] * 150}, {"observation": "ward", "reward": "cost"})
    result = qmmr.evaluate(logs, Named(lambda _: "treat"), **chain.EXACT)
    assert result.episodes_for(0.01) is None
    assert [each.where for each in result.shortfalls] == ["ward east, with treat"]


@pytest.mark.parametrize("events", [0, 2])
def test_a_rare_reward_leaves_room_above_and_none_below(events):
    treated = np.arange(400) % 2 == 0
    table = {"ill": np.zeros(400), "action": np.where(treated, "treat", "wait"), "cost": np.zeros(400)}
    table["cost"][1 : 2 * events : 2] = 1  # all among those who waited
    logs = qmmr.load(table, {"observation": "ill", "reward": "cost"})
    result = qmmr.evaluate(logs, TREAT, return_range=(0, 1), **QUICK)
    assert result.interval == pytest.approx((0, 1 - 0.025 ** (1 / 200)), abs=0.002)


def test_a_return_range_that_the_logs_contradict_is_refused():
    with pytest.raises(qmmr.InputError, match=r"return_range is \(-1, 3\), but episode \d+ .*has [3-6]\.\d+"):
        qmmr.evaluate(read(clinic(100)), TREAT, return_range=(-1, 3))


def test_the_worst_tail_is_the_upper_one_and_the_logging_policys_allows_for_drop_out():
    logs = read(clinic(1500))
    found = qmmr.distribution(logs, TREAT, minimize=True, running_total=False, **QUICK)
    assert holds(found.cvar(0.25).interval, 5)  # half of the worst quarter cost 6, and the others 4
    assert np.ptp(found.cvar(0.25).interval) < 1.2
    assert np.interp(5, found.logged_returns, found.logged_probabilities) == pytest.approx(1 - 0.5 * 0.75**2, abs=0.04)


def test_the_page_shows_the_decision_and_keeps_labels_as_text(tmp_path):
    result = compared().first
    groups = {MARKUP: dataclasses.replace(result.groups[True], label=MARKUP)}
    named = {"outcome": MARKUP, "by": MARKUP, "groups": groups, "balance": {MARKUP: result.balance["ill"]}}
    write_report(tmp_path / "report.html", dataclasses.replace(result, **named))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    shown, _, folded = page.partition("<details>")
    assert "<script" not in page
    parts = ("Dropped out", "unrecorded cause", "Running total", "Balance", "Episodes needed", "Change by &lt;script")
    assert [part for part in parts if part not in shown] == []
    assert [
        part for part in ("Theorem 1", "sampling noise alone", "Tabular") if part in shown or part not in folded
    ] == []
