"""From plain configuration values to objects: policies, function classes, solvers and spaces."""

import importlib
import inspect
import sys
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from hydra.utils import instantiate

from qmmr_torch.errors import InputError
from qmmr_torch.policies import EpsilonGreedy, Uniform

# In our own classes, text under these keys is an import path.
_IMPORTED = ("features", "functions", "body", "function", "act", "remember", "start")


def locate(path: str, key: str) -> Any:
    """The object at module.name or module:name, which `key` gave. The current folder is searched first."""
    first, *names = str(path).replace(":", ".").split(".")
    if not names or names[0] == "py" or not all(name.isidentifier() for name in (first, *names)):
        raise InputError(f"{key}={path} is no import path. For `name` in my_module.py, write my_module.name.")
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    try:
        found = importlib.import_module(first)
        for name in names:
            if inspect.ismodule(found) and hasattr(found, "__path__") and not hasattr(found, name):
                importlib.import_module(f"{found.__name__}.{name}")
            found = getattr(found, name)
    except Exception as error:
        raise InputError(f"Cannot import {key}={path} from {folder}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    return found


def build(node: Any, key: str) -> Any:
    """Call each `_target_` in the value of `key`, innermost first. Other values stay as they are."""
    return instantiate({key: _with_imports(node, key)}, _convert_="all")[key]


def build_policy(node: Any, key: str, default: object = None) -> object:
    """The policy that an option of the policy group, an import path or the word "uniform" describes.

    `default` stands in for the option `demo`, which names no policy itself.
    """
    if isinstance(node, str):
        return Uniform() if node == "uniform" else locate(node, key)
    if not isinstance(node, dict):
        raise InputError(f"{key} must be 'uniform', an import path or an option of the policy group, not {node!r}.")
    node = dict(node)
    epsilon = node.pop("epsilon_greedy", 0)
    if "_target_" in node:
        policy = build(node, key)
    elif list(node) == ["object"]:
        policy = locate(node["object"], f"{key}.object")
    elif node:
        choice = "policy" if key == "policy" else f"policy@{key}"
        raise InputError(f"{key} has {', '.join(node)}, which does not say what kind it is. Add {choice}=OPTION.")
    elif default is None:
        raise InputError(
            f"Say which policy to evaluate: {key}=demo, the default, fits only the demo's logs. Add "
            "policy=my_module.my_policy, policy=uniform, or policy=sb3 policy.model=FILE. --help lists the rest."
        )
    else:
        policy = default
    return policy if epsilon == 0 else EpsilonGreedy(policy, epsilon)


def build_space(node: Any, key: str) -> Any:
    """4 or {n: 4, start: 1} is Discrete, [3, 2] MultiDiscrete, and {low: -1, high: 1, shape: [2]} a Box."""
    if node is None or (isinstance(node, dict) and "_target_" in node):
        return build(node, key)
    try:
        if isinstance(node, list):
            return gymnasium.spaces.MultiDiscrete(node)
        if not isinstance(node, dict):
            return gymnasium.spaces.Discrete(node)
        if "n" in node:
            return gymnasium.spaces.Discrete(**node)
        bounds: Any = {
            name: np.array(node[name], np.float32) for name in ("low", "high") if isinstance(node.get(name), list)
        }
        return gymnasium.spaces.Box(**node | bounds)
    except (AssertionError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{key}={node} is no space ({error}). Write 4, [3,2], {{n:4,start:1}} or {{low:-1,high:1,shape:[2]}}."
        ) from error


def _with_imports(node: Any, key: str, imported: bool = False) -> Any:
    if isinstance(node, list):
        return [_with_imports(item, key, imported) for item in node]
    if isinstance(node, dict):
        ours = str(node.get("_target_")).startswith("qmmr_torch.")
        return {name: _with_imports(value, f"{key}.{name}", ours and name in _IMPORTED) for name, value in node.items()}
    return {"_target_": f"{__name__}.locate", "path": node, "key": key} if imported and isinstance(node, str) else node
