"""Every public name, argument and command setting of release 0.1.0 is still there."""

import inspect
import itertools
import json
import pkgutil
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import qmmr_torch
from tests.release.write_fixtures import keys

FIXTURES = Path(__file__).parent / "fixtures"
NAMES = json.loads((FIXTURES / "names.json").read_text())
SETTINGS = json.loads((FIXTURES / "settings.json").read_text())
CONF = Path(qmmr_torch.__file__).parents[1] / "conf"


@pytest.mark.parametrize("path", NAMES)
def test_calls_written_for_the_release_still_bind(path):
    found, released = pkgutil.resolve_name(path), NAMES[path]
    if released is None:  # a table, a property or an exception
        return
    ordered, keywords, required = (released[kind].split() for kind in ("ordered", "keywords", "required"))
    signature = inspect.signature(found)
    signature.bind(**dict.fromkeys(required))
    signature.bind(**dict.fromkeys(ordered + keywords))
    assert signature.bind(*ordered).arguments == {name: name for name in ordered}


def test_commands_take_the_released_settings():
    groups, lost = {}, []
    for command in SETTINGS:
        if "=" in command:
            groups.setdefault(command.split("=")[0], []).append(command)
    # Composing is slow, so one command takes an option of each group.
    batches = [[command] for command in SETTINGS if "=" not in command]
    batches += [list(filter(None, batch)) for batch in itertools.zip_longest(*groups.values())]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for batch in batches:
            overrides = [word for command in batch for word in command.split()[1:]]
            config = set(keys(OmegaConf.to_container(compose(batch[0].split()[0], overrides))))
            lost += [(command, key) for command in batch for key in SETTINGS[command].split() if key not in config]
    assert not lost
