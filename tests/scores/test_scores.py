"""Intervals from terms that are made by hand, against closed forms and against how often they hold."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from qmmr_torch.scores import confounding
from qmmr_torch.scores.doubt import Doubt
from qmmr_torch.scores.interval import student_quantile
from qmmr_torch.scores.joint import Joint, equality_p_value
from qmmr_torch.scores.noise import Design, Noise
from qmmr_torch.scores.scores import Scores, relative, weights_apart


def mean_of(terms, **doubts):
    terms = torch.as_tensor(terms, dtype=torch.float64)
    return Scores(float(terms.mean()), Noise.over(Design(len(terms)), terms), **doubts)


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("level", [0.6, 0.975, 0.9999])
def test_students_quantile_has_its_closed_forms(level):
    assert student_quantile(level, 1) == pytest.approx(math.tan(math.pi * (level - 0.5)))
    assert student_quantile(level, 2) == pytest.approx((2 * level - 1) / math.sqrt(2 * level * (1 - level)))
    ratio = student_quantile(level, 3) / math.sqrt(3)
    assert 0.5 + (ratio / (1 + ratio**2) + math.atan(ratio)) / math.pi == pytest.approx(level)


def test_even_terms_get_students_interval():
    terms = [1.0, 2.0, 4.0, 5.0]
    assert mean_of(terms).interval(0.9) == pytest.approx(stats.ttest_1samp(terms, 0).confidence_interval(0.9))


@pytest.mark.parametrize("events", [3, 10, 40])
@pytest.mark.parametrize("sign", [1, -1])
def test_rare_events_reach_as_far_as_the_exact_binomial_interval(events, sign):
    low, high = sorted(sign * end for end in mean_of(sign * (np.arange(1000) < events)).interval(0.95))
    exact = stats.binomtest(events, 1000).proportion_ci()
    assert exact.high * 0.99 < high < exact.high * 1.15
    assert low < exact.low
    assert high - events / 1000 > events / 1000 - low


def test_no_event_at_all_leaves_room_for_some():
    found = mean_of(np.zeros(500)).allowing_unseen((0.0, 1.0), 500, 0.95).interval(0.95, (0.0, 1.0))
    assert found == pytest.approx(stats.binomtest(0, 500).proportion_ci(), rel=0.01)
    common = mean_of(np.arange(500) < 100)
    assert common.allowing_unseen((0.0, 1.0), 500, 0.95) is common


def test_a_heavy_tail_is_covered_where_students_interval_fails():
    samples = np.random.default_rng(0).lognormal(0, 1.5, (400, 100))
    ours = np.array([mean_of(each).interval(0.95) for each in samples]).T
    student = stats.ttest_1samp(samples, 0, axis=1).confidence_interval()
    ours, student = (((low < math.exp(1.125)) & (math.exp(1.125) < high)).mean() for low, high in (ours, student))
    assert student < 0.9 < 0.93 < ours


def test_an_impossible_estimate_keeps_its_doubt():
    scores = mean_of([-3.0, -1.0] * 50)
    assert scores.interval(0.95, (0.0, 9.0)) == pytest.approx((0.0, scores.interval(0.95)[1] + 2))


def test_doubts_cancel_as_far_as_the_weights_are_alike():
    run, lengths, (first, second) = Design(500), torch.full((500,), 3), 1 + 0.1 * normal(2, 3, 500)
    assert weights_apart(run, first, first, lengths) == 0
    assert weights_apart(run, first, first.lerp(second, 0.01), lengths) == pytest.approx(0.01, rel=0.1)
    assert weights_apart(run, first, second, lengths) == pytest.approx(1, abs=0.05)  # though both are nearly even
    one, other = (mean_of(normal(500), bias_deviation=each) for each in (4.0, 3.0))
    assert one.minus(other, run).bias_deviation == 5
    assert one.minus(other, run, 0.0).bias_deviation == 1
    assert one.minus(one, run, 0.0).interval(0.95) == (0, 0)


def test_joint_confidence_is_sidaks_and_tukeys_for_independent_estimates():
    run, scores = Design(20_000), [mean_of(each) for each in normal(6, 20_000)]
    joint = Joint.of(run, scores)
    assert 1 - joint.confidence(0.95) == pytest.approx(1 - 0.95 ** (1 / 6), rel=0.1)
    tukey = stats.studentized_range.ppf(0.95, 6, math.inf) / math.sqrt(2)
    assert 1 - joint.pair_confidence(0.95) == pytest.approx(2 * stats.norm.sf(tukey), rel=0.1)
    assert Joint.of(run, scores[:1] * 6).confidence(0.95) == pytest.approx(0.95, abs=0.005)


def test_the_test_of_equality_is_tukeys():
    samples = normal(3, 3000) + torch.tensor([[0.0], [0.03], [0.05]])
    expected = stats.tukey_hsd(*samples.numpy()).pvalue.min()
    assert equality_p_value(Design(3000), [mean_of(each) for each in samples]) == pytest.approx(expected, abs=0.01)
    assert math.isnan(equality_p_value(Design(3000), [mean_of(samples[0])]))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_relative_gain_has_fiellers_interval(sign):
    gains, bases = normal(2, 4000) + torch.tensor([[0.1], [sign * 0.4]])
    share, ends = relative(Design(4000), mean_of(gains), mean_of(bases), 0.95)
    assert share == pytest.approx(float(gains.mean() / bases.mean().abs()))
    for end in ends:
        assert stats.ttest_1samp(gains - end * sign * bases, 0).pvalue == pytest.approx(0.05, abs=0.002)
    assert relative(Design(4000), mean_of(gains), mean_of(bases - bases.mean()), 0.95) is None


def test_the_bound_is_reached_by_a_confounder_of_two_values():
    """Always treat. The hidden value moves the chance of treatment from 0.5 by 0.2, and the treated outcome by 1."""
    random, count = np.random.default_rng(0), 200_000
    hidden = random.choice([-1.0, 1.0], count)
    treated = random.random(count) < 0.5 + 0.2 * hidden
    outcome = hidden + random.normal(size=count)
    residuals = outcome - np.where(treated, outcome[treated].mean(), outcome[~treated].mean())
    weights, residuals = (torch.from_numpy(each)[None] for each in (2.0 * treated, residuals))
    size, error = confounding.exposure(Design(count), weights, residuals, 1.0)
    scale = confounding.strength(outcome=0.84 / 1.84, action=1 - 2 / (0.5 / 0.7 + 0.5 / 0.3))
    # The bound lets the confounder spend on one action all that it explains in both.
    assert scale * size == pytest.approx(math.sqrt(2) * outcome[treated].mean(), rel=0.02)
    share = confounding.robustness(0.4, (0.39, 0.41), size, error, 0.95)
    scale = confounding.strength(share, share)
    assert confounding.widened(0.4, (0.39, 0.41), scale * size, scale * error, 0.95)[0] == pytest.approx(0, abs=1e-9)
    assert confounding.robustness(0.4, (-0.1, 0.9), size, error, 0.95) == 0


def test_half_the_width_takes_four_times_the_episodes_unless_the_doubt_lasts():
    doubt = Doubt.of(mean_of(normal(5000), bias_deviation=0.05))
    half = doubt.half_width(0.95)
    assert doubt.growth_for(half / 2, 0.95) == pytest.approx(4, rel=0.01)
    assert doubt.growth_for(half / 2, 0.95, lasting_bias=True) is None
    assert replace(doubt, left_out=half).growth_for(half / 2, 0.95) is None
    recovered = Doubt.behind((-half, half), doubt.standard_error, 5000, 0.95)
    assert recovered.bias_deviation == pytest.approx(0.05, rel=0.01)
