import io
import itertools
import math
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import torch

import qmmr_torch as qmmr
from qmmr_torch.monitoring.report import write_report
from tests.monitoring import chain

MARKUP = '"><script>a</script><img src=x>'


class Page(HTMLParser):
    def __init__(self, folder, found, **options):
        super().__init__()
        write_report(folder / "report.html", found, **options)
        self.source, self.names, self.text = (folder / "report.html").read_text(encoding="utf-8"), set(), ""
        self.feed(self.source)
        pictures = map(ElementTree.fromstring, re.findall("<svg.*?</svg>", self.source))
        self.pictures = {picture.get("aria-label"): picture for picture in pictures}

    def handle_starttag(self, tag, attributes):
        self.names |= {tag, *dict(attributes)}

    def handle_data(self, data):
        self.text += f"{data}|"


def reader(picture, along):
    """Turn pixels back into values as a person would: by the grid lines and the labels at them."""
    across, marks = "y" if along == "x" else "x", list(picture)
    ticks = [
        (float(line.get(f"{along}1")), float(label.text.replace(",", "")))
        for line, label in itertools.pairwise(marks)
        if line.get("stroke") == "#e6e6e6" and line.get(f"{across}1") != line.get(f"{across}2")
    ]
    return np.polynomial.Polynomial.fit(*zip(*ticks, strict=True), deg=1)


def test_the_page_has_every_part(tmp_path):
    result = chain.result()
    page = Page(tmp_path, result, baselines={"FQE": (3.0, None)}, true_value=3.5, config={"data": {"path": "a.csv"}})
    assert len(page.pictures) == len(result.plot())
    assert set(page.pictures) == {figure.axes[0].get_title("left") for figure in result.plot().values()}
    parts = ["FQE|3|", "true value|3.5|", "The thinnest steps", "data.path|a.csv|", "seed|0|", *result.notes]
    assert [part for part in [*parts, f"torch|{torch.__version__}|"] if part not in page.text] == []


def test_both_drawings_show_the_true_rewards(tmp_path):
    truth = np.diff([chain.value(chain.EAGER, horizon=horizon) for horizon in range(5)])
    columns = chain.table()
    logged = np.bincount(columns["step"], columns["reward"]) / 300
    lines = chain.result().plot()["rewards"].axes[0].get_lines()
    np.testing.assert_allclose([line.get_ydata() for line in lines], [truth, logged], atol=1e-5)

    picture = Page(tmp_path, chain.result()).pictures["Reward by step"]
    for line, expected in zip(picture.findall("polyline"), (logged, truth), strict=True):
        x, y = np.array([point.split(",") for point in line.get("points").split()], dtype=float).T
        np.testing.assert_allclose(reader(picture, "x")(x), range(4), atol=0.01)
        np.testing.assert_allclose(reader(picture, "y")(y), expected, atol=0.005)


def test_a_far_baseline_does_not_squash_the_estimate(tmp_path):
    result = chain.result()
    page = Page(tmp_path, result, baselines={"far": (1e9, (-1e9, 3e9)), "near": (result.estimate + 0.5, None)})
    picture = page.pictures["Estimated value"]
    dots = reader(picture, "x")(np.array([float(dot.get("cx")) for dot in picture.findall("circle")]))
    np.testing.assert_allclose(dots, [result.estimate, result.behavior_value, result.estimate + 0.5], atol=0.01)
    assert len(picture.findall("path")) == 1
    assert "far|1.0e9 (-1.0e9 to 3.0e9)" in page.text


def test_an_episode_with_a_logging_error_sways_the_estimate_most(tmp_path):
    episodes = chain.logs()
    rewards, row = episodes.rewards.clone(), int(episodes.offsets[17])
    rewards[row] = 500.0
    result = qmmr.evaluate(replace(episodes, rewards=rewards), chain.policy(chain.EAGER), **chain.EXACT)
    label, change = re.search(r"\|(episode \d+:[^|]*)\|([^|]*)\|", Page(tmp_path, result).text).groups()
    assert re.fullmatch(rf"episode 17: {episodes.lengths[17]} steps? from row {row}", label)
    assert float(change) == pytest.approx(chain.value(chain.EAGER) - result.estimate, rel=0.1)


def test_users_text_stays_text_and_nothing_is_loaded(tmp_path):
    comparison = chain.comparison((MARKUP, "_$a^$", "\0\udc80"))
    results = {
        name: replace(each, warnings=[MARKUP], settings={MARKUP: 1}) for name, each in comparison.results.items()
    }
    page = Page(
        tmp_path, replace(comparison, results=results), baselines={MARKUP: (1.0, None)}, config={MARKUP: [MARKUP]}
    )
    assert not page.names & {"script", "img", "link", "iframe", "src", "href"}
    assert not re.search(r"url\(|@import", page.source)
    assert f"|{MARKUP}|" in page.text
    assert page.source.count("<details>") == 4  # each policy, and all pairs

    figures = comparison.plot()
    for name in ("gain", "rewards"):
        figures[name].savefig(io.BytesIO(), dpi=30)  # "$a^$" fails here if it is read as a formula
    assert "_$a^$" in [text.get_text() for text in figures["rewards"].axes[0].get_legend().get_texts()]


@pytest.mark.parametrize("number", [0.0, 1e-320, 1e30, 1.7e308, math.inf, math.nan])
def test_any_numbers_can_be_drawn(number, tmp_path):
    curve = torch.tensor([number, number, 1.0, number], dtype=torch.float64)
    result = replace(
        chain.result(),
        **dict.fromkeys(("estimate", "behavior_value", "bound"), number),
        **dict.fromkeys(("interval", "gain_interval"), (-number, number)),
        **dict.fromkeys(("matching_loss", "effective_sample_size", "reweighted_rewards", "influence"), curve),
        second_moment=curve[:1],
    )
    page = Page(tmp_path, result, baselines={"other": (number, (-number, number))}, true_value=number)
    for picture in page.pictures.values():
        width, height = map(float, picture.get("viewBox").split()[2:])
        for mark in picture.iter():
            assert all(0 <= float(mark.get(name, 0)) <= width for name in ("x1", "x2", "cx"))
            assert all(0 <= float(mark.get(name, 0)) <= height for name in ("y1", "y2", "cy"))
            assert not re.search("nan|inf", mark.get("points", "") + mark.get("d", ""))
    result.plot()["estimate"].savefig(io.BytesIO(), dpi=30)


def test_a_long_curve_is_thinned_but_keeps_its_spike():
    loss = torch.zeros(100_000)
    loss[54_321] = 7.0
    (line,) = replace(chain.result(), matching_loss=loss).plot()["matching_loss"].axes[0].get_lines()
    assert len(line.get_xdata()) < 1000
    assert [54_321, 7.0] in line.get_xydata().tolist()
