"""Every public name, argument and command setting of each release is still there."""

import inspect
import itertools
import json
import pkgutil
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import qmmr_torch
from tests.release import world
from tests.release.write_fixtures import keys

CONF = Path(qmmr_torch.__file__).parents[1] / "conf"


def pinned(name):
    """Each release's entries, once if several have the same."""
    each = [json.loads((world.FIXTURES / release / f"{name}.json").read_text()) for release in world.RELEASES]
    return list({json.dumps(entry): entry for entries in each for entry in entries.items()}.values())


@pytest.mark.parametrize(
    ("path", "released"), pinned("names"), ids=lambda value: value if isinstance(value, str) else ""
)
def test_calls_written_for_a_release_still_bind(path, released):
    found = pkgutil.resolve_name(path)
    if released is None:  # a table, a property or an exception
        return
    ordered, keywords, required = (released[kind].split() for kind in ("ordered", "keywords", "required"))
    signature = inspect.signature(found)
    signature.bind(**dict.fromkeys(required))
    signature.bind(**dict.fromkeys(ordered + keywords))
    assert signature.bind(*ordered).arguments == {name: name for name in ordered}


def test_commands_take_the_released_settings():
    settings, groups, lost = {}, {}, []
    for command, taken in pinned("settings"):
        settings.setdefault(command, set()).update(taken.split())
    for command in settings:
        if "=" in command:
            groups.setdefault(command.split("=")[0], []).append(command)
    # Composing is slow, so one command takes an option of each group.
    batches = [[command] for command in settings if "=" not in command]
    batches += [list(filter(None, batch)) for batch in itertools.zip_longest(*groups.values())]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for batch in batches:
            overrides = [word for command in batch for word in command.split()[1:]]
            config = set(keys(OmegaConf.to_container(compose(batch[0].split()[0], overrides))))
            lost += [(command, key) for command in batch for key in settings[command] - config]
    assert not lost
