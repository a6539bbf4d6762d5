"""Each finished level on disk, so that a killed run resumes and gives the same result.

A checkpoint is a folder: `run.json` has the format's version, digests of the data and the settings, and the automatic
choice; `level-N.npz` has that level's solution and the target moments that it was matched to.

Version 1 has the same files. It was written without a value network, and with a target's sampled actions drawn batch by
batch, and so resumes that way.
"""

import hashlib
import json
import os
import re
import zipfile
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.spaces import leaves
from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.errors import InputError
from qmmr_torch.estimator.request import Request
from qmmr_torch.files import atomic_write, write_text
from qmmr_torch.levels.levels import Levels
from qmmr_torch.solvers.choice import Choice
from qmmr_torch.solvers.protocol import Problem, Solution

VERSION = 2
_FREE_SETTINGS = ("confidence", "device")  # the weights do not depend on these
_ROUNDING = 5e-5  # how far float32's rounding, on another device, may move the moments
_ADVICE = "Give another folder, or delete this one to start again."


def as_checkpointed(request: Request, run: Levels) -> tuple[Request, Levels]:
    """The request and the levels for the estimator that wrote the request's checkpoint."""
    if request.checkpoint is None:
        return request, run
    folders = (_own_folder(Path(request.checkpoint) / name, run) for name in ("", "policy-0"))
    manifests = [_read(folder / "run.json") for folder in folders if (folder / "run.json").exists()]
    if not run.group.count(any(manifest["version"] == 1 for manifest in manifests)):
        return request, run

    def quick(given: Any) -> Any:
        if isinstance(given, list | tuple):
            return [quick(each) for each in given]
        return replace(given, value_network=False) if isinstance(given, Neural) else given

    return replace(request, discriminator=quick(request.discriminator)), replace(run, keyed_samples=False, _kept={})


def saved_levels(folder: str | os.PathLike[str]) -> int:
    """The number of finished levels in a checkpoint, over all its policies, as the first process saved them."""
    patterns = (f"{policy}{process}level-*.npz" for policy in ("", "policy-*/") for process in ("", "process-0/"))
    return sum(len(list(Path(folder).glob(pattern))) for pattern in patterns)


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], run: Levels, settings: dict[str, Any]) -> None:
        self._run = run
        self._folder = _own_folder(Path(folder), run)
        kept = {key: value for key, value in settings.items() if key not in _FREE_SETTINGS}
        self._identity = json.loads(json.dumps({"data": _digest(run), "policies": len(run.targets), **kept}))
        self._manifest = self._read_manifest()

    @property
    def choice(self) -> Choice | None:
        """The automatic choice, if every process saved it."""
        saved = self._manifest and self._manifest["choice"]
        if not self._everywhere(bool(saved)) or not saved:
            return None
        scales = self._run.zeros(0).new_tensor(saved["scales"])
        return Choice(saved["penalty"], scales, saved["focused"], saved["log_candidates"], saved.get("matched_levels"))

    def begin(self, choice: Choice | None) -> None:
        saved = choice and {**vars(choice), "scales": choice.scales.tolist()}
        # A manifest keeps its version, so that a run that is interrupted again resumes in the same way.
        manifest = self._manifest or {"version": VERSION, "run": self._identity}
        write_text(self._folder / "run.json", json.dumps(manifest | {"choice": saved}))

    def load(self, problem: Problem, features: Features) -> Solution | None:
        """The level's saved solution. A policy is code and has no digest, so it is known by its moments."""
        path = self._path(problem)
        if not self._everywhere(self._manifest is not None and path.exists()):
            return None
        try:
            with np.load(path, allow_pickle=False) as arrays:
                saved = {name: torch.from_numpy(arrays[name]).to(self._run.device) for name in arrays}
            moments, solution = saved.pop("moments"), Solution(**saved)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is damaged ({error}). Delete it, and that level is solved again.") from error
        expected = problem.moments(features)
        if moments.shape != expected.shape or (moments - expected).norm() > _ROUNDING * expected.norm():
            raise InputError(
                f"The checkpoint {self._folder} was made with another policy or other features: "
                f"they differ at step {problem.level.step}. {_ADVICE}"
            )
        return solution

    def save(self, problem: Problem, features: Features, solution: Solution) -> None:
        tensors = {each.name: getattr(solution, each.name) for each in fields(solution)} | {
            "moments": problem.moments(features)
        }
        arrays: dict[str, Any] = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
        with atomic_write(self._path(problem)) as file:
            np.savez(file, **arrays)

    def _path(self, problem: Problem) -> Path:
        return self._folder / f"level-{problem.level.step}.npz"

    def _everywhere(self, here: bool) -> bool:
        return self._run.group.count(here) == self._run.group.size

    def _read_manifest(self) -> dict[str, Any] | None:
        path = self._folder / "run.json"
        if not path.exists():
            if any(self._folder.glob("level-*.npz")):
                raise InputError(f"The checkpoint {self._folder} has levels but no run.json. {_ADVICE}")
            return None
        manifest = _read(path)
        identity = manifest["run"] if manifest["version"] == VERSION else self._identity | _upgraded(manifest["run"])
        changed = [key for key, value in self._identity.items() if identity.get(key) != value]
        if changed:
            raise InputError(f"The checkpoint {self._folder} was made with other {', '.join(changed)}. {_ADVICE}")
        return manifest


def _own_folder(folder: Path, run: Levels) -> Path:
    return folder / f"process-{run.group.rank}" if run.group.size > 1 else folder


def _read(path: Path) -> dict[str, Any]:
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        manifest = {"version": saved["version"], "run": dict(saved["run"]), "choice": saved["choice"]}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a checkpoint's run.json ({error!r}). {_ADVICE}") from error
    if manifest["version"] not in (1, VERSION):
        raise InputError(f"{path} has format version {saved['version']!r}, and this release reads 1 to {VERSION}.")
    return manifest


def _upgraded(identity: dict[str, Any]) -> dict[str, Any]:
    """Version 1's settings, with those that came later as they were then."""
    neural = r"\(units=[^,]+, trained_units=[^,]+, training_steps=[^,]+, body=[^,()]*"
    described = re.sub(neural, r"\g<0>, value_network=False, action_features=None", str(identity.get("discriminator")))
    return {"data": None} | identity | {"discriminator": described, "history": 0}


def _digest(run: Levels) -> str:
    episodes, digest = run.episodes, hashlib.blake2s(repr((run.episodes.observation_space, run.action_space)).encode())
    parts = (episodes.observations, episodes.actions, episodes.rewards, episodes.lengths, episodes.terminated)
    tensors: list[Tensor | None] = leaves(
        (*parts, episodes.final_observations, episodes.behavior_log_prob, episodes.weights)
    )
    for tensor in tensors:
        for block in () if tensor is None else tensor.split(2**14):
            digest.update(block.contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
