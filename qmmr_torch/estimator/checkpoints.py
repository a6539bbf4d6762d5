"""Each finished level on disk, so that a killed run resumes and gives the same result.

A checkpoint is a folder: `run.json` has the format's version, digests of the data and the settings, and the automatic
choice; `level-N.npz` has that level's solution and the target moments that it was matched to; `network-*.npz` has a
network, with its optimizer while it is in training. In a comparison, each policy's levels lie in `policy-N`.

Versions 1 and 2 have no networks, and may hold the levels of several policies in one file, a column each. Version 1 was
written without critics, and with a target's sampled actions drawn batch by batch, and so resumes that way.
"""

import hashlib
import json
import os
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.critics.coding import needs_a_code
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import Space, leaves
from qmmr_torch.discriminators.features import Features
from qmmr_torch.discriminators.neural import Neural
from qmmr_torch.errors import InputError
from qmmr_torch.estimator.request import Request
from qmmr_torch.files import write_text
from qmmr_torch.levels.levels import Levels
from qmmr_torch.networks.store import read_arrays, write_arrays
from qmmr_torch.solvers.choice import Choice
from qmmr_torch.solvers.protocol import Problem, Solution

VERSION = 3
_FREE_SETTINGS = ("confidence", "device", "return_range")  # the weights do not depend on these
_ROUNDING = 5e-5  # how far float32's rounding, on another device, may move the moments
_WITH_CRITICS = re.compile(r"value_network=\w+")  # version 2 saved the same levels with and without them
_ADVICE = "Give another folder, or delete this one to start again."


def as_checkpointed(request: Request, run: Levels) -> tuple[Request, Levels]:
    """The request and the levels for the estimator that wrote the request's checkpoint.

    Version 2 learned no code for large states, and so its levels go on without critics too.
    """
    if request.checkpoint is None:
        return request, run
    folders = (own_folder(Path(request.checkpoint) / name, run) for name in ("", "policy-0"))
    versions = [_read(folder / "run.json")["version"] for folder in folders if (folder / "run.json").exists()]
    version = int(run.group.gather(torch.tensor(min(versions, default=VERSION), device="cpu")).min())
    if version == VERSION or (version == 2 and not needs_a_code(run, getattr(request.discriminator, "body", None))):
        return request, run

    def quick(given: Any) -> Any:
        if isinstance(given, list | tuple):
            return [quick(each) for each in given]
        return replace(given, value_network=False) if isinstance(given, Neural) else given

    return replace(request, discriminator=quick(request.discriminator)), replace(
        run, keyed_samples=version > 1, _kept={}
    )


def saved_levels(folder: str | os.PathLike[str]) -> int:
    """The number of finished levels in a checkpoint, over all its policies, as the first process saved them."""
    patterns = (f"{policy}{process}level-*.npz" for policy in ("", "policy-*/") for process in ("", "process-0/"))
    return sum(len(list(Path(folder).glob(pattern))) for pattern in patterns)


class Checkpoint:
    """Of the policy at `place` among `policies`. A class is known by its first `known` features, or else by all."""

    def __init__(
        self, folder: Path, run: Levels, identity: dict[str, Any], place: int, policies: int, known: int | None
    ) -> None:
        self._run, self._known, self._place = run, known, place
        kept = json.loads(json.dumps({key: value for key, value in identity.items() if key not in _FREE_SETTINGS}))
        self._identity, self._joint = kept | {"policies": 1}, own_folder(folder, run)
        self._folder = self._joint if policies == 1 else own_folder(folder / f"policy-{place}", run)
        self._together = None if policies == 1 else _manifest(self._joint, kept | {"policies": policies})
        self._manifest = _manifest(self._folder, self._identity)

    @property
    def choice(self) -> Choice | None:
        """The automatic choice, if every process saved it."""
        saved = (self._manifest or self._together or {}).get("choice")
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
        path, column = self._path(problem), slice(None)
        if self._together and not path.exists():
            path, column = self._joint / path.name, slice(self._place, self._place + 1)
        if not self._everywhere(bool(self._manifest or self._together) and path.exists()):
            return None
        try:
            saved = {name: each[..., column].to(self._run.device) for name, each in read_arrays(path).items()}
            moments, solution = saved.pop("moments")[: self._known], Solution(**saved)
        except (KeyError, TypeError, IndexError) as error:
            raise InputError(f"{path} is damaged ({error}). Delete it, and its work is done again.") from error
        expected = problem.moments(features)[: self._known]
        if self._known and len(expected) == 1 < len(moments):  # earlier versions matched a tiny level in full
            return solution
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
        write_arrays(self._path(problem), tensors)

    def _path(self, problem: Problem) -> Path:
        return self._folder / f"level-{problem.level.step}.npz"

    def _everywhere(self, here: bool) -> bool:
        return self._run.group.count(here) == self._run.group.size


def _manifest(folder: Path, identity: dict[str, Any]) -> dict[str, Any] | None:
    path = folder / "run.json"
    if not path.exists():
        if any(folder.glob("level-*.npz")):
            raise InputError(f"The checkpoint {folder} has levels but no run.json. {_ADVICE}")
        return None
    manifest = _read(path)
    saved = {"effort": 1.0} | (identity | _upgraded(manifest["run"]) if manifest["version"] == 1 else manifest["run"])
    if manifest["version"] == 2:
        saved["discriminator"] = _WITH_CRITICS.sub("", str(saved.get("discriminator")))
        identity = identity | {"discriminator": _WITH_CRITICS.sub("", identity["discriminator"])}
    if changed := [key for key, value in identity.items() if saved.get(key) != value]:
        raise InputError(f"The checkpoint {folder} was made with other {', '.join(changed)}. {_ADVICE}")
    return manifest


def own_folder(folder: Path, run: Levels) -> Path:
    return folder / f"process-{run.group.rank}" if run.group.size > 1 else folder


def _read(path: Path) -> dict[str, Any]:
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        manifest = {"version": saved["version"], "run": dict(saved["run"]), "choice": saved["choice"]}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a checkpoint's run.json ({error!r}). {_ADVICE}") from error
    if manifest["version"] not in range(1, VERSION + 1):
        raise InputError(f"{path} has format version {saved['version']!r}, and this release reads 1 to {VERSION}.")
    return manifest


def _upgraded(identity: dict[str, Any]) -> dict[str, Any]:
    """Version 1's settings, with those that came later as they were then."""
    neural = r"\(units=[^,]+, trained_units=[^,]+, training_steps=[^,]+, body=[^,()]*"
    described = re.sub(neural, r"\g<0>, value_network=False, action_features=None", str(identity.get("discriminator")))
    return {"data": None} | identity | {"discriminator": described, "history": 0}


def digest_of(episodes: Episodes, action_space: Space) -> str:
    digest = hashlib.blake2s(repr((episodes.observation_space, action_space)).encode())
    parts = (episodes.observations, episodes.actions, episodes.rewards, episodes.lengths, episodes.terminated)
    tensors: list[Tensor | None] = leaves(
        (*parts, episodes.final_observations, episodes.behavior_log_prob, episodes.weights)
    )
    for tensor in tensors:
        for block in () if tensor is None else tensor.split(2**14):
            digest.update(block.contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
