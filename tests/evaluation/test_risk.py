"""Signals and the return's distribution, against values that are known exactly."""

import itertools
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.estimator.decisions.practice import Practice
from qmmr_torch.estimator.distribution.steps import Cdf
from qmmr_torch.estimator.request import Request
from qmmr_torch.estimator.signals import with_signals
from qmmr_torch.estimator.sweep import Sweep
from qmmr_torch.monitoring.figures import comparison_charts
from qmmr_torch.monitoring.report import write_report
from qmmr_torch.solvers.protocol import Solution, Solver
from tests.evaluation.worlds import FIXED, SMALL, flat, leaning, walk, walk_logs


def assert_holds(found, truth, within):
    assert found.estimate == pytest.approx(truth, abs=within)
    assert found.interval[0] - 1e-9 <= truth <= found.interval[1] + 1e-9
    assert found.interval[1] - found.interval[0] < 5 * within
    assert found.reliable


def coins(count=1500, horizon=4, noise=0.0, lengths=None, luck=0.0):
    """Action 1 pays 1, and action 0 nothing. With noise, the states are real numbers that do not matter."""
    random = np.random.default_rng(0)
    actions = random.integers(2, size=(count, horizon))
    states = random.normal(size=(count, horizon, 1)) if noise else random.integers(3, size=(count, horizon))
    rewards = actions + noise * random.normal(size=actions.shape) + luck * random.normal(size=(count, 1))
    return flat(states, actions, rewards, lengths)


def coin_returns(right, horizon, discount):
    """Every return with its chance, in ascending order."""
    tosses = np.array(list(itertools.product((0, 1), repeat=horizon)))
    returns, chances = tosses @ discount ** np.arange(horizon), np.where(tosses, right, 1 - right).prod(1)
    return np.sort(returns), chances[returns.argsort()]


@pytest.mark.parametrize(("stationary", "discount"), [(False, 1.0), (False, 0.8), (True, 0.8)])
def test_signals_are_reweighted_sums_with_intervals_and_leave_the_result_alone(stationary, discount):
    logs, settings = walk_logs(600, 3), {"stationary": stationary, "discount": discount, "horizon": 3}
    signals = {"rights": logs.actions, "reward": logs.rewards, "never": np.zeros(logs.steps)}
    result = qmmr.evaluate(logs, leaning(0.7), signals=signals, **settings, **FIXED)
    assert result.interval == qmmr.evaluate(logs, leaning(0.7), **settings, **FIXED).interval
    assert_holds(result.signals["rights"], 0.7 * (1 + discount + discount**2), 0.08)
    assert result.signals["rights"].estimate == pytest.approx(result.reweight(logs.actions))
    assert result.signals["reward"].interval == pytest.approx(result.interval, abs=1e-3)
    assert result.signals["reward"].behavior_value == pytest.approx(result.behavior_value)
    assert not result.signals["never"].reliable


def test_signals_follow_the_rows_of_the_table_and_the_verdict_of_the_run():
    states, actions, rewards = walk(300, 3)
    order = np.random.default_rng(0).permutation(900)
    columns = {"episode": np.arange(900) // 3, "step": np.arange(900) % 3, "observation": states[:, :-1]}
    columns |= {"action": actions, "reward": rewards}
    table = {name: values.flatten()[order] for name, values in columns.items()}
    logs = replace(qmmr.load(table, ends="truncated"), reading_warnings=("Misread.",))
    result = qmmr.evaluate(logs, leaning(0.7), signals={"reward": table["reward"]}, distribution=True, **FIXED)
    assert result.signals["reward"].estimate == pytest.approx(result.estimate)
    assert not any(each.reliable for each in (result.signals["reward"], result.distribution.cvar(0.5)))


def test_an_exact_signal_is_reliable():
    logs = walk_logs(100, 2)
    exact = qmmr.evaluate(logs, leaning(0.7), signals={"rights": logs.actions}, discount=0, discriminator=SMALL)
    assert_holds(exact.signals["rights"], 0.7, 1e-3)


class Even(Solver):
    automatic = True

    def solve(self, problem, functions):
        weights = problem.previous[: len(problem.level.actions)]
        return Solution.of(weights, [(weights.new_zeros(1), problem.level.norm(weights))], budget=None)


def test_a_signal_that_the_weights_miss_is_corrected_and_gets_a_warning():
    logs = walk_logs(260, 2)
    result, request = (
        qmmr.evaluate(logs, leaning(0.7), discriminator=SMALL),
        Request(discriminator=SMALL, solver=Even()),
    )
    run = request.levels(logs, leaning(0.7))
    even = Practice(Sweep.of(request, run, request.method(run), None))
    missed = with_signals(result, even, {"rights": logs.actions.double()}).signals["rights"]
    assert (result.reliable, missed.reliable) == (True, False)
    assert "matched for the reward" in missed.warnings[0]
    assert missed.interval[0] <= missed.behavior_value < 1 < 1.4 <= missed.interval[1]
    assert missed.estimate == pytest.approx(1.4, abs=0.01)


def test_a_signal_that_the_weights_ignore_is_covered():
    random = np.random.default_rng(0)
    states, actions = random.normal(size=(1500, 1, 2)), random.integers(2, size=(1500, 1))
    logs = flat(states, actions, states[..., 0] + 0.1 * random.normal(size=(1500, 1)))
    cost = (actions * (states[..., 1] > 0)).flatten()
    target = qmmr.policies.Function(lambda seen: (seen[:, 1] > 0).long(), returns="actions")
    low, high = qmmr.evaluate(logs, target, signals={"cost": cost}, discriminator=SMALL).signals["cost"].interval
    assert low < 0.5 < high


@pytest.mark.parametrize(("neural", "method"), [(qmmr.Neural(units=32), "model"), (SMALL, "weights")])
def test_distribution_of_discounted_coin_tosses_with_truncated_episodes(neural, method):
    logs = coins(lengths=np.where(np.arange(1500) % 5, 4, 2))
    found = qmmr.distribution(logs, leaning(0.7), discount=0.9, discriminator=neural)
    returns, chances = coin_returns(0.7, 4, 0.9)
    assert found.method == method
    assert found.logged_probabilities == pytest.approx(np.arange(1, 17) / 16, abs=0.05)  # 16 equally likely returns
    for value, chance in zip(returns, chances.cumsum(), strict=True):
        assert_holds(found.cdf(value), chance, 0.04)
    assert_holds(found.cvar(0.2), np.diff(chances.cumsum().clip(max=0.2), prepend=0) @ returns / 0.2, 0.1)
    assert_holds(found.cvar(1), chances @ returns, 0.06)
    assert found.quantile(0.9).estimate == pytest.approx(returns[-1])
    assert (found.cdf(-np.inf).estimate, found.cdf(np.inf).estimate) == (0, 1)
    assert not found.cvar(0.001).reliable


@pytest.mark.parametrize(("luck", "method"), [(0.0, "model"), (0.5, "weights")])
def test_distribution_holds_the_rewards_noise_even_where_it_lasts_for_an_episode(luck, method):
    logs = coins(1200, 3, noise=0.5, luck=luck)
    found = qmmr.distribution(logs, leaning(0.5), discriminator=qmmr.Neural(units=32))
    parts = [NormalDist(mean, (3 * 0.25 + 9 * luck**2) ** 0.5) for mean in coin_returns(0.5, 3, 1.0)[0]]
    assert found.method == method
    for value in (0, 1.5, 3):
        assert found.cdf(value).estimate == pytest.approx(np.mean([each.cdf(value) for each in parts]), abs=0.04)
    assert found.quantile(0.5).interval[0] < 1.5 < found.quantile(0.5).interval[1]


def test_a_model_of_pooled_steps_gives_the_distribution_beyond_the_logs():
    found = qmmr.distribution(coins(600, 3, noise=0.5), leaning(0.7), stationary=True, horizon=8, discount=0.9)
    returns, chances = coin_returns(0.7, 8, 0.9)
    noise = NormalDist(0, 0.5 * sum(0.81**step for step in range(8)) ** 0.5)
    for value in (2.5, 4, 5.5):
        assert_holds(found.cdf(value), chances @ [noise.cdf(value - each) for each in returns], 0.08)


def test_sample_weights_count_and_clusters_widen_the_intervals():
    logs = coins(1000, 1)
    paid = replace(logs, rewards=(torch.arange(1000) // 20 % 2).double())
    paid = replace(paid, weights=1 + 2 * paid.rewards)
    settings = {"signals": {"paid": paid.rewards}, "distribution": True, "discriminator": SMALL}
    alone, together = (
        qmmr.evaluate(each, leaning(0.5), **settings)
        for each in (paid, replace(paid, clusters=torch.arange(1000) // 20))
    )
    assert_holds(alone.distribution.cdf(0), 0.25, 0.02)
    assert_holds(alone.signals["paid"], 0.75, 0.02)
    assert np.ptp(together.distribution.cdf(0).interval) > 3 * np.ptp(alone.distribution.cdf(0).interval)
    assert np.ptp(together.signals["paid"].interval) > 3 * np.ptp(alone.signals["paid"].interval)


def test_signed_masses_become_a_proper_cdf_whose_thinning_keeps_the_mean_and_the_atoms():
    generator = torch.Generator().manual_seed(0)
    returns, masses = torch.randn(2, 20_000, generator=generator, dtype=torch.float64)
    cdf = Cdf.of(returns.where(returns.abs() > 0.2, 0.0), masses + 1).proper()
    thin = cdf.thinned()
    assert bool((cdf.masses >= 0).all())
    assert (float(thin.cumulative[-1]), len(thin.returns) <= 2000) == (1, True)
    assert float(thin.masses @ thin.returns) == pytest.approx(float(cdf.masses @ cdf.returns), abs=1e-9)
    assert float(thin.masses[thin.returns == 0]) == pytest.approx(float(cdf.masses[cdf.returns == 0]))


def test_both_are_printed_drawn_and_stored(tmp_path):
    logs = coins(200, 1)
    policies = {"often": leaning(0.7), "seldom": leaning(0.3)}
    comparison = qmmr.compare(logs, policies, signals={"<cost>": 1 - logs.rewards}, distribution=True, **FIXED)
    assert_holds(comparison.results["seldom"].signals["<cost>"], 0.7, 0.1)
    for found in (comparison, comparison.results["often"]):
        found.save(tmp_path)
        assert str(type(found).load(tmp_path)) == str(found)
        assert all(words in str(found) for words in ("<cost>", "worst 10% (CVaR)"))
    assert qmmr.Result.load(tmp_path).distribution == found.distribution
    assert {"distribution", "signal <cost>"} <= comparison_charts(comparison).keys()
    write_report(tmp_path / "report.html", found)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Return against &lt;cost&gt;", "chance of at most this return"))
    for call in (lambda: found.distribution.cvar(10), lambda: found.distribution.cdf("low")):
        with pytest.raises(qmmr.InputError, match="must be"):
            call()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"signals": np.zeros(200)}, "signals must be a dict"),
        ({"signals": {"cost": np.zeros(7)}}, "signal 'cost' has 7 values"),
        ({"signals": {"cost": np.full(200, np.nan)}}, "signal 'cost'.*row 0"),
        ({"distribution": True, "stationary": True, "horizon": 9}, "Pass horizon=2"),
    ],
)
def test_what_cannot_be_answered_is_refused_with_the_reason(settings, message):
    with pytest.raises(qmmr.InputError, match=message):
        qmmr.evaluate(coins(100, 2), leaning(0.7), **FIXED, **settings)
