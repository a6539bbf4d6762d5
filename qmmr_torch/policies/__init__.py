"""Adapters for the policies that people already have. Each is built without knowing the task's spaces."""

from qmmr_torch.policies.distributions import Deterministic
from qmmr_torch.policies.exploration import EpsilonGreedy, Uniform
from qmmr_torch.policies.exported import Exported
from qmmr_torch.policies.functions import Function
from qmmr_torch.policies.named import Named
from qmmr_torch.policies.recurrent import Recurrent
from qmmr_torch.policies.sb3 import StableBaselines
from qmmr_torch.policies.tables import PerRow, Table

__all__ = [
    "Deterministic",
    "EpsilonGreedy",
    "Exported",
    "Function",
    "Named",
    "PerRow",
    "Recurrent",
    "StableBaselines",
    "Table",
    "Uniform",
]
