import io
import tracemalloc
import zipfile
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces

from qmmr_torch.data import limits
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.loading import load
from qmmr_torch.data.reading import Column, Reading
from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError

VERSION_1 = Path(__file__).parent / "fixtures" / "version-1.npz"


def full_logs():
    """Every field filled. The version 1 fixture is these episodes, saved."""
    states = {"pixels": np.arange(16, dtype=np.uint8).reshape(4, 2, 2), "a/b": (np.arange(4) - 1, np.arange(4) / 2)}
    episodes = Episodes.from_transitions(
        {"pixels": states["pixels"][:3], "a/b": tuple(part[:3] for part in states["a/b"])},
        np.float32([[0.5], [-3], [1]]),
        [1.5, -2, 4],
        [0, 1, 0],
        [0, 0, 1],
        {"pixels": states["pixels"][1:], "a/b": tuple(part[1:] for part in states["a/b"])},
        behavior_log_prob=[-0.5, 1, -2],
        action_space=spaces.Box(-1, np.inf, (1,)),
    )
    extras = {"source_rows": torch.tensor([2, 0, 1]), "target_probabilities": torch.eye(3, dtype=torch.float32)}
    return replace(episodes, categories={"city": ["Köln", "東京"]}, **extras)


def assert_same(first, second):
    for field in fields(Episodes):
        for one, other in zip(leaves(getattr(first, field.name)), leaves(getattr(second, field.name)), strict=True):
            if isinstance(one, torch.Tensor):
                torch.testing.assert_close(one, other, rtol=0, atol=0)
            else:
                assert one == other


def rewritten(path, save=np.savez, **changes):
    save(path, **dict(np.load(VERSION_1)) | changes)
    return path


@pytest.mark.parametrize("mmap", [False, True])
def test_saved_episodes_come_back_and_version_1_stays_readable(tmp_path, mmap):
    full_logs().save(tmp_path / "new" / "logs")
    assert_same(load(tmp_path / "new" / "logs", mmap=mmap), full_logs())
    assert_same(load(VERSION_1, mmap=mmap), full_logs())


def test_a_file_keeps_the_sampling_and_the_reading(tmp_path):
    logs = replace(
        full_logs(),
        action_masks=torch.eye(3, dtype=torch.bool),
        clusters=torch.tensor([-(2**63), 7]),
        weights=torch.tensor([0.5, 10], dtype=torch.float64),
        episode_ids=torch.tensor([1, 0]),
        first_lines=torch.tensor([2, 4]),
        reading=Reading((Column("smoker", "observation", "true or false", (), ("no", "yes")),), ("id",), ("A note.",)),
        reading_warnings=("A doubt.",),
    )
    logs.save(tmp_path / "logs.npz")
    assert np.load(tmp_path / "logs.npz")["format_version"] == 3
    with pytest.warns(UserWarning, match="A doubt"):
        assert_same(load(tmp_path / "logs.npz"), logs)


def test_mapping_copies_nothing_and_needs_no_memory(tmp_path, monkeypatch):
    observations, ends = np.ones((50_000, 100), np.float32), np.arange(50_000) % 100 == 99
    Episodes.from_transitions(observations, ends * 1, ends * 1.0, ends, ends).save(tmp_path / "logs.npz")
    monkeypatch.setattr(limits, "usable_memory", lambda: 10**6)
    with pytest.raises(InputError, match=r"past the limit.*mmap=True"):
        load(tmp_path / "logs.npz")
    tracemalloc.start()
    episodes = load(tmp_path / "logs.npz", mmap=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < observations.nbytes / 8
    assert episodes.observations_at(episodes.at_level(7)[1], "cpu").sum() == 500 * 100
    episodes.select(slice(2)).save(tmp_path / "logs.npz")  # over the file that is mapped
    assert len(load(tmp_path / "logs.npz")) == 2
    assert episodes.returns().sum() == 500


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 4}, "format version 4.*Upgrade"),
        ({"lengths": [2, 2]}, "damaged"),
        ({"rewards": [0, np.nan, 0]}, "NaN at row 1"),
        ({"rewards": np.array([{}, {}, {}])}, "pickled"),
        ({"description": b"{"}, "damaged"),
        ({"source_rows": [0]}, "damaged"),
    ],
)
@pytest.mark.parametrize("mmap", [False, True])
def test_bad_files_are_refused(tmp_path, changes, message, mmap):
    with pytest.raises(InputError, match=rf"logs\.npz: .*{message}"):
        load(rewritten(tmp_path / "logs.npz", **changes), mmap=mmap)


def test_what_cannot_be_mapped_says_so(tmp_path):
    with pytest.raises(InputError, match="compressed"):
        load(rewritten(tmp_path / "logs.npz", np.savez_compressed), mmap=True)
    with pytest.raises(InputError, match=r"Episodes\.save"):
        load({"observations": [0], "actions": [0], "rewards": [0]}, mmap=True)


def test_a_header_that_claims_terabytes_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})
    with zipfile.ZipFile(tmp_path / "logs.npz", "w") as archive:
        for name in ("observations", "actions", "rewards"):
            archive.writestr(f"{name}.npy", header.getvalue())
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "logs.npz")


def test_damage_gives_a_message_or_changes_nothing(tmp_path):
    data, random = VERSION_1.read_bytes(), np.random.default_rng(0)
    for at in random.integers(len(data), size=100):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :]):
            (tmp_path / "logs.npz").write_bytes(damaged)
            try:
                episodes = load(tmp_path / "logs.npz")
            except InputError:
                continue
            assert_same(episodes, full_logs())


@pytest.mark.parametrize(("name", "message"), [("absent.npz", "No such file"), ("logs.pkl", "Pickles are never read")])
def test_missing_and_unsupported_files(tmp_path, name, message):
    (tmp_path / "logs.pkl").write_bytes(b"\x80\x04N.")
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load(tmp_path / name)
