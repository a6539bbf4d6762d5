"""A d3rlpy algorithm as the policy that its `predict` follows."""

import io
import os
from contextlib import redirect_stderr
from typing import Any

from torch import nn

from qmmr_torch.data.spaces import leaves
from qmmr_torch.errors import InputError
from qmmr_torch.policies.binding import Policy, Setting
from qmmr_torch.policies.functions import Function
from qmmr_torch.policies.randomness import rewound
from qmmr_torch.policies.shaping import misfit


def is_d3rlpy(policy: object) -> bool:
    """Whether this is one of the library's algorithms, without importing it."""
    return any(base.__module__ == "d3rlpy.base" and base.__name__ == "LearnableBase" for base in type(policy).__mro__)


def load_algorithm(path: str | os.PathLike[str]) -> Any:
    """The algorithm in a file of its `save`, on the CPU. The file is a pickle, so loading it runs code."""
    with rewound(), redirect_stderr(io.StringIO()):  # the library imports the old gym, which prints a notice
        try:
            import d3rlpy
        except ImportError as error:
            raise InputError(f"Loading {path} needs the package d3rlpy: {error}") from error
        try:
            return d3rlpy.load_learnable(os.fspath(path), device="cpu")
        except Exception as error:
            raise InputError(f"Cannot load {path} as the file that d3rlpy's algorithm.save writes: {error}") from error


def bind_algorithm(algorithm: Any, setting: Setting) -> Policy:
    name = type(algorithm).__name__
    if hasattr(algorithm, "as_stateful_wrapper"):
        raise InputError(f"{name} acts on the rewards so far, which a policy is not given, so it cannot be evaluated.")
    if algorithm.impl is None:
        raise InputError(f"This {name} has no networks yet. Fit it, or load one with d3rlpy.load_learnable(path).")
    kind = algorithm.get_action_type().name
    if kind == ("CONTINUOUS" if setting.action_space.choices else "DISCRETE"):
        raise misfit(f"{name} takes {kind.lower()} actions", setting.action_space)
    return Function(_Greedy(algorithm), "actions", numpy=True).bind(setting)


class _Greedy:
    def __init__(self, algorithm: Any) -> None:
        self.algorithm = algorithm
        # In reach of the caller, which puts back the training mode that `predict` switches off.
        parts = vars(algorithm.impl.modules).values()
        self.networks = nn.ModuleList(part for part in parts if isinstance(part, nn.Module))

    def __call__(self, observations: Any) -> Any:
        parts = [part[:, None] if part.ndim == 1 else part for part in leaves(observations)]
        return self.algorithm.predict(parts if isinstance(observations, tuple | dict) else parts[0])
