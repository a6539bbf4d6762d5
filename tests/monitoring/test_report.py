import io
import math
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.monitoring.figures import result_charts
from qmmr_torch.monitoring.plotting import Pictures, draw
from qmmr_torch.monitoring.report import write_report
from qmmr_torch.results.naming import named
from tests.monitoring import chain

MARKUP = '"><script>a</script><img src=x>'


class Page(HTMLParser):
    def __init__(self, folder, found, **options):
        super().__init__()
        write_report(folder / "report.html", found, **options)
        self.source, self.names, self.text = (folder / "report.html").read_text(encoding="utf-8"), set(), ""
        self.addresses = re.findall(r"url\((.*?)\)", self.source)
        self.feed(self.source)
        pictures = re.findall('aria-label="([^"]*)">(<svg.*?</svg>)', self.source, re.DOTALL)
        self.pictures = {title: ElementTree.fromstring(picture) for title, picture in pictures}

    def handle_starttag(self, tag, attributes):
        self.names |= {tag, *dict(attributes)}
        self.addresses += [value for name, value in attributes if name.endswith("href")]

    def handle_data(self, data):
        self.text += f"{data}|" if data.strip() else ""


def test_the_page_has_every_part_and_folds_the_defaults(tmp_path):
    result = named(chain.result(), chain.logs(), chain.policy(chain.EAGER))
    config, defaults = {"data": {"path": "a.csv", "mmap": False}}, {"data": {"path": None, "mmap": False}}
    baselines = {"FQE": (3.0, None), "on_policy": (result.behavior_value, None)}
    page = Page(tmp_path, result, baselines=baselines, true_value=3.5, config=config, defaults=defaults)
    assert set(page.pictures) == {figure.axes[0].get_title("left") for figure in result.plot().values()}
    shown, folded = page.text.split("All settings")
    parts = ["Policy|policy|Logs|300 episodes", "FQE|3|", "true value|3.5|", "The thinnest steps", *result.notes]
    assert [part for part in parts if part not in shown] == []
    assert "mean return of the logs" not in shown
    assert shown.endswith("setting|value|data.path|a.csv|")
    assert [part for part in ("data.mmap|false|", "seed|0|", f"torch|{torch.__version__}|") if part not in folded] == []


def test_one_step_makes_no_curves_and_the_defaults_no_table(tmp_path):
    page = Page(tmp_path, qmmr.evaluate(chain.logs(horizon=1), chain.policy(chain.EAGER), seed=7))
    assert set(page.pictures) == {"Estimated value", "Balance", "The episodes that sway the estimate most"}
    assert re.search(r"Matching loss\|[\d.e-]+, in units of return\|Sampling noise alone\|\d", page.text)
    assert "defaults|setting|value|seed|7|All settings" in page.text


def test_the_chart_shows_the_true_rewards():
    truth = np.diff([chain.value(chain.EAGER, horizon=horizon) for horizon in range(5)])
    columns = chain.table()
    logged = np.bincount(columns["step"], columns["reward"]) / 300
    figures = chain.result().plot()
    lines = figures["rewards"].axes[0].get_lines()
    np.testing.assert_allclose([line.get_ydata() for line in lines], [truth, logged], atol=1e-5)


def test_a_far_baseline_does_not_squash_the_estimate():
    result = chain.result()
    baselines = {"far": (1e9, (-1e9, 3e9)), "near": (result.estimate + 0.5, None)}
    axes = draw(result_charts(result, baselines)["estimate"]).axes[0]
    dots = [line.get_xdata()[0] for line in axes.get_lines() if line.get_marker() == "o"]
    assert dots == [result.estimate, result.behavior_value, result.estimate + 0.5]
    assert [line.get_xdata()[0] for line in axes.get_lines() if line.get_marker() == ">"] == [axes.get_xlim()[1]]
    assert axes.get_xlim()[1] < 10
    assert "1.0e9 (-1.0e9 to 3.0e9)" in [text.get_text() for text in axes.texts]


def test_an_episode_with_a_logging_error_sways_the_estimate_most():
    episodes = chain.logs()
    rewards = episodes.rewards.clone()
    rewards[int(episodes.offsets[17])] = 500.0
    episodes = replace(
        episodes, rewards=rewards, episode_ids=torch.arange(300) + 1000, first_lines=episodes.offsets + 2
    )
    result = named(qmmr.evaluate(episodes, chain.policy(chain.EAGER), **chain.EXACT), episodes, "")
    row = result_charts(result)["influence"].rows[0]
    assert re.match(rf"episode 1017 \(\w+ {episodes.offsets[17] + 2}\), {episodes.lengths[17]} step", row.label)
    assert row.value == pytest.approx(chain.value(chain.EAGER) - result.estimate, rel=0.1)


def test_users_text_stays_text_and_nothing_is_loaded(tmp_path):
    comparison = chain.comparison((MARKUP, "_$a^$", "\0\udc80"))
    results = {
        name: replace(each, warnings=[MARKUP], settings={MARKUP: 1}, policy=MARKUP, logs=MARKUP, horizon=1)
        for name, each in comparison.results.items()
    }
    page = Page(
        tmp_path, replace(comparison, results=results), baselines={MARKUP: (1.0, None)}, config={MARKUP: [MARKUP]}
    )
    assert not page.names & {"script", "img", "link", "iframe", "src"}
    assert {address[0] for address in page.addresses} == {"#"}
    assert "@import" not in page.source
    assert f"|{MARKUP}|" in page.text
    assert page.source.count("<details>") == 8  # each policy, all pairs, and the technical part with its three

    figures = comparison.plot()
    for name in ("gain", "rewards"):
        figures[name].savefig(io.BytesIO(), dpi=30)  # "$a^$" fails here if it is read as a formula
    assert "_$a^$" in [text.get_text() for text in figures["rewards"].legends[0].get_texts()]


@pytest.mark.parametrize("number", [0.0, 1e-320, 1e30, 1.7e308, math.inf, math.nan])
@pytest.mark.filterwarnings("error")
def test_any_numbers_can_be_drawn(number):
    curve = torch.tensor([number, number, 1.0, number], dtype=torch.float64)
    result = replace(
        chain.result(),
        **dict.fromkeys(("estimate", "behavior_value", "bound"), number),
        **dict.fromkeys(("interval", "gain_interval"), (-number, number)),
        **dict.fromkeys(("matching_loss", "effective_sample_size", "reweighted_rewards", "influence"), curve),
    )
    charts = result_charts(result, {"other": (number, (-number, number))}, true_value=number)
    for _, svg in Pictures([charts[name] for name in ("estimate", "matching_loss", "rewards")]).drawn:
        assert not re.search(r' (d|x|y)="[^"]*(nan|inf)', svg)


def test_a_long_curve_is_thinned_but_keeps_its_spike():
    loss = torch.zeros(100_000)
    loss[54_321] = 7.0
    line, noise = replace(chain.result(), matching_loss=loss).plot()["matching_loss"].axes[0].get_lines()
    assert noise.get_ydata().tolist() == chain.result().matching_noise.tolist()
    assert len(line.get_xdata()) < 1000
    assert [54_321, 7.0] in line.get_xydata().tolist()
