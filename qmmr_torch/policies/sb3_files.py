"""The files of Stable-Baselines3 and sb3-contrib, from version 1.0 on. They hold pickles, so loading one runs code."""

import base64
import inspect
import io
import json
import pickle
import re
import warnings
import zipfile
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.errors import InputError, import_extra

_NEEDED = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde", "exploration_rate")


def load_network(path: Path) -> Any:
    """Rebuild the policy network alone: loading the whole algorithm would reseed the process and fill its memory."""
    _import_library("stable_baselines3", "Loading a Stable-Baselines3 model")
    path = path if path.exists() or path.suffix == ".zip" else path.with_name(path.name + ".zip")
    try:
        with zipfile.ZipFile(path) as archive:
            stored = json.loads(archive.read("data"))
            weights = torch.load(io.BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
        data = {name: _decode(stored[name]) for name in _NEEDED if name in stored}
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            network = data["policy_class"](data["observation_space"], data["action_space"], **_arguments(data))
        network.to(torch.float32).load_state_dict(_renamed(weights, set(network.state_dict())))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot load {path} as a Stable-Baselines3 model, the file that model.save(path) writes: {error}"
        ) from error
    network.exploration_rate = data.get("exploration_rate", 0.0)
    return network.eval()


def load_normalizer(path: Path) -> Any:
    """As `VecNormalize.load` does, but without the environment that it wants."""
    _import_library("stable_baselines3", "Loading VecNormalize statistics")
    try:
        return _unpickle(path.read_bytes())
    except Exception as error:
        raise InputError(f"Cannot load {path} as the file that VecNormalize.save(path) writes: {error}") from error


def statistics_beside(path: Path) -> Path | None:
    """The VecNormalize file that RL Zoo, a callback or the user has kept with a model, if there is one."""
    folder, stem = path.parent, path.name.removesuffix(".zip")
    checkpoint = re.fullmatch(r"(.*)_(\d+_steps)", stem)
    own = [folder / stem / "vecnormalize.pkl"]
    own += [folder / f"{checkpoint[1]}_vecnormalize_{checkpoint[2]}.pkl"] if checkpoint else []
    near = [file for file in folder.glob("*.pkl") if re.search(r"vec_?norm", file.name, re.IGNORECASE)]
    if checkpoint or stem == "best_model":  # RL Zoo keeps the statistics of these in a folder named for the task
        near += folder.glob("*/vecnormalize.pkl")
    # Those with the model's name come first, and those of other checkpoints last.
    near.sort(key=lambda file: (stem not in file.name, file.stem.endswith("_steps"), file.name))
    return next((file for file in (*own, *near) if file.is_file()), None)


def _import_library(module: str, purpose: str) -> None:
    with redirect_stderr(io.StringIO()):  # the library imports the old gym where it is installed, which prints a notice
        import_extra(module, "sb3", purpose)


def _arguments(data: dict[str, Any]) -> dict[str, Any]:
    """The stored arguments of the policy's class, as today's version takes them."""
    arguments = dict(data.get("policy_kwargs") or {})
    arguments.pop("device", None)
    if arguments.get("sde_net_arch") is None:
        arguments.pop("sde_net_arch", None)
    layers = arguments.get("net_arch")
    if isinstance(layers, list) and layers and isinstance(layers[0], dict):
        arguments["net_arch"] = layers[0]
    if data.get("use_sde"):
        arguments["use_sde"] = True
    ars = any(base.__name__ == "ARSPolicy" for base in inspect.getmro(data["policy_class"]))  # it has no optimizer
    return arguments if ars else arguments | {"lr_schedule": lambda _: 0.0}


def _renamed(weights: dict[str, Tensor], wanted: set[str]) -> dict[str, Tensor]:
    """Before version 1.7, the shared feature extractor had one name, and the linear policy of ARS a bare layer."""
    former = {
        name: name.replace("pi_features_extractor", "features_extractor")
        .replace("vf_features_extractor", "features_extractor")
        .replace("action_net.0.", "action_net.")
        for name in wanted - set(weights)
    }
    found = {name: weights[old] for name, old in former.items() if old in weights}
    return {name: value for name, value in weights.items() if name in wanted or name not in former.values()} | found


def _decode(item: Any) -> Any:
    is_pickle = isinstance(item, dict) and ":serialized:" in item
    return _unpickle(base64.b64decode(item[":serialized:"])) if is_pickle else item


def _unpickle(content: bytes) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of the paths by which old files name NumPy's functions
        return _Unpickler(io.BytesIO(content)).load()


class _Unpickler(pickle.Unpickler):
    """Reads the old gym's spaces as Gymnasium's, so that neither gym nor shimmy has to be installed."""

    def find_class(self, module: str, name: str) -> Any:
        # NumPy cannot read the random generators of all its earlier versions, and any will do for a space.
        if module in ("gym.utils.seeding", "numpy.random._pickle"):
            return _NewGenerator
        if module.startswith("sb3_contrib"):
            _import_library("sb3_contrib", "Loading a model of sb3-contrib")
        return super().find_class(module.replace("gym", "gymnasium", module.startswith("gym.spaces")), name)


class _NewGenerator(np.random.Generator):
    def __init__(self, *stored: object) -> None:
        super().__init__(np.random.PCG64(0))

    def __setstate__(self, state: object) -> None:
        pass
