"""The package as a user installs it, with nothing but its required dependencies in sight."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from qmmr_torch import __version__

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def run(*command, cwd, status=0):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def required_distributions():
    found, waiting = {}, [(Requirement(text), "") for text in PROJECT["dependencies"]]
    while waiting:
        requirement, extra = waiting.pop()
        name = canonicalize_name(requirement.name)
        if name not in found and (requirement.marker is None or requirement.marker.evaluate({"extra": extra})):
            found[name] = metadata.distribution(name)
            extras = ["", *requirement.extras]
            waiting += [(Requirement(text), extra) for text in found[name].requires or [] for extra in extras]
    return found


def install(source, folder):
    """Into a new environment, whose dependencies are links to ours, since torch is large. Returns its programs."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    for distribution in required_distributions().values():
        for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (packages / name).exists():
                (packages / name).symlink_to(distribution.locate_file(name))
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin" / "python"]
    run(*pip, "install", "--no-index", "--no-build-isolation", source, cwd=folder)
    return folder / "bin"


def check_training(programs, folder):
    folder.mkdir()
    done = run(programs / "qmmr-train", "data.episodes=50", "horizon=4", "rollouts=2", cwd=folder)
    [result] = folder.glob("outputs/train/*/result.json")
    assert json.loads(result.read_text())["estimate"] == pytest.approx(4, abs=0.1)  # no pole falls so soon
    assert (result.parent / "report.html").is_file()
    assert list(result.parent.glob("events.out.tfevents.*"))
    assert "True value: 4 " in done.stdout
    assert done.stderr == ""


def test_wheel_holds_every_file_and_the_tutorial_works_from_it(tmp_path):
    source = tmp_path / "source"
    for name in ("qmmr_torch", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {str(path.relative_to(source)) for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # the wheel is built from the sdist
    [wheel] = source.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name.replace("qmmr_torch/conf/", "conf/") for name in archive.namelist() if ".dist-info" not in name}
    assert shipped == expected >= {"qmmr_torch/py.typed", "conf/train.yaml"}

    programs = install(wheel, tmp_path / "venv")
    (tmp_path / "empty").mkdir()
    run(
        programs / "python", "-I", ROOT / "tests" / "tutorial.py", ROOT / "docs" / "tutorial.md", cwd=tmp_path / "empty"
    )
    for name in PROJECT["scripts"]:
        assert name in run(programs / name, "--help", cwd=tmp_path).stdout
    assert "'launchers' extra" in run(programs / "qmmr-train", "launcher=joblib", cwd=tmp_path, status=2).stderr


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_install_from_git_runs(tmp_path):
    check_training(install(f"git+{ROOT.as_uri()}", tmp_path / "venv"), tmp_path / "empty")


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").split("\n## ")[1].startswith(f"{__version__}\n")


@pytest.mark.skipif(shutil.which("make") is None, reason="needs make")
def test_make_refuses_a_wrong_python_and_replaces_a_wrong_environment(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    assert "needs Python 3.11 to 3.13" in run("make", "run", "PYTHON=false", cwd=tmp_path, status=2).stderr
    assert not (tmp_path / ".venv").exists()
    (tmp_path / ".venv").mkdir()
    for name in ("pyvenv.cfg", "run.installed"):  # up to date, but with no interpreter that works
        (tmp_path / ".venv" / name).touch()
    plan = run("make", "--dry-run", "run", cwd=tmp_path).stdout
    assert plan.index("venv --clear") < plan.index("pip install") < plan.index("qmmr-train")


def test_pins_lie_within_the_ranges():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = {canonicalize_name(line.split("==")[0]): line.split("==")[1] for line in lines if not line.startswith("#")}
    extras = [text for texts in PROJECT["optional-dependencies"].values() for text in texts]
    for requirement in map(Requirement, PROJECT["dependencies"] + extras):
        if requirement.name != PROJECT["name"]:
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier, requirement
