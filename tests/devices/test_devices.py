"""Everything gives on a device what it gives on the CPU. A device cannot be unregistered, so it has its own process."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from qmmr_torch.levels.devices import resolve_device


@pytest.fixture(scope="module")
def found():
    command = [sys.executable, "-m", "tests.devices.scenarios"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_the_stand_in_agrees_with_the_cpu_and_is_seldom_waited_for(found):
    small, longer, larger = found.pop("reads")
    assert not (errors := [f"{name}: {each['error']}" for name, each in found.items() if "error" in each]), "\n".join(
        errors
    )
    for name, each in found.items():
        # Training magnifies rounding, so a network on another device is like one from another seed.
        assert each["device"] == pytest.approx(each["cpu"], abs=0.3 if name.startswith("trained") else 1e-4), name
    idle = {name for name, each in found.items() if not sum(each["launched"].values())}
    assert idle == {"no float64", "precision settings"}
    assert {name for name, each in found.items() if "baddbmm_" in each["launched"]} >= {
        name for name in found if name.startswith("trained")
    }
    assert (longer - small) / 2 <= 8
    assert larger == small


def test_auto_passes_mps_by(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert resolve_device("auto").type != "mps"
