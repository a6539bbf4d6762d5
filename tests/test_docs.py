"""The manual's examples run, its commands are understood, and its links lead somewhere."""

import importlib
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(
    r"^\s*(?:\$ )?(?:\.venv/bin/)?qmmr-(collect|inspect|train|compare|benchmark) (.*=.*)$", re.MULTILINE
)


def holding(pattern, paths=PAGES):
    paths = [path for path in paths if pattern.search(path.read_text(encoding="utf-8"))]
    return pytest.mark.parametrize("page", paths, ids=lambda path: path.name)


def check_the_agents(names):
    comparison, agents = names["comparison"], names["agents"]
    assert comparison.ranking == list(agents)[::-1]
    assert comparison.best.reliable
    assert comparison.best.gain_interval[0] > 0


def check_the_cohort(names):
    """The true risks, from the guide's own rules."""
    random, result = np.random.default_rng(1), names["result"]
    for ward, factor in (("east", 0.25), ("west", 1)):
        marker, alive = random.uniform(0, 3, 100_000), 1.0
        for _ in range(3):
            alive = alive * (1 - 0.08 * marker * np.where(marker > 1, factor, 1))
            marker = 0.7 * marker + random.uniform(0, 0.9, len(marker))
        low, high = result.groups[ward].interval
        assert low < 1 - alive.mean() < high
    assert result.reliable
    assert result.groups["east"].gain_interval[1] < 0 < result.groups["west"].gain_interval[1]


CLAIMS = {"agents.md": check_the_agents, "cohort.md": check_the_cohort}


@holding(PYTHON_BLOCK, [page for page in PAGES if page.name != "tutorial.md"])  # which test_package.py follows
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    text, script = page.read_text(encoding="utf-8"), ""
    for block in PYTHON_BLOCK.finditer(text):  # each on the lines that it has in the page, for the traceback
        script += "\n" * (text.count("\n", 0, block.start(1)) - script.count("\n")) + block[1]
    (tmp_path / page.name).write_text(script, encoding="utf-8")
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    names = runpy.run_path(str(tmp_path / page.name), run_name="__main__")
    if page.name in CLAIMS:
        CLAIMS[page.name](names)


@holding(COMMAND, [*PAGES, *sorted((ROOT / "conf").glob("*.yaml"))])
def test_commands_name_real_settings(page, capsys):
    for program, line in COMMAND.findall(page.read_text(encoding="utf-8").replace("\\\n", " ")):
        words = shlex.split(re.sub(r"\s{2,}[^=]*$", "", line), comments=True)  # less a remark in a second column
        # Hydra shows one job's settings, from files that exist.
        if not any(word.startswith(("-m", "--multirun", "launcher=", "--config-dir")) for word in words):
            overrides = [word for word in words if "=" in word]
            importlib.import_module(f"qmmr_torch.cli.{program}").main([*overrides, "--cfg", "job"])
            assert capsys.readouterr().out


def test_the_reference_has_every_public_name_once():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert len(listed) == len(set(listed))
    packages = ("qmmr_torch", "qmmr_torch.policies", "qmmr_torch.baselines", "qmmr_torch.population")
    public = {f"{package}.{name}" for package in packages for name in importlib.import_module(package).__all__}
    assert public - set(listed) == {"qmmr_torch.baselines.BASELINES"}


def test_links_lead_to_files():
    broken = [
        f"{page.name}: {target}"
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+)(?:#[^)]*)?\)", PYTHON_BLOCK.sub("", page.read_text(encoding="utf-8")))
        if not (page.parent / target).exists()
    ]
    assert not broken
