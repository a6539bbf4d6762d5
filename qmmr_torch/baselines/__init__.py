"""The estimators to compare with. But for `model_based`, they share no mathematics with Q-MMR.

Each is `f(episodes, policy, *, horizon=None, discount=1.0, confidence=0.95, seed=0, device="auto")`, with any options
of its own after these, and returns an `Estimate`. `BASELINES` holds all but `model_based` by name.
"""

# A baseline enters `BASELINES` when its file is imported, so the order of these lines is that of the tables.
# isort: skip_file
from qmmr_torch.baselines.problem import Estimate
from qmmr_torch.baselines.registry import BASELINES
from qmmr_torch.baselines.importance import on_policy, pdis, trajectory_is, wis, wpdis
from qmmr_torch.baselines.fqe import linear_fqe, tabular_fqe
from qmmr_torch.baselines.neural import neural_fqe, wdr
from qmmr_torch.baselines.minimax import mwl
from qmmr_torch.baselines.pooled import pooled_fqe
from qmmr_torch.baselines.model_based import model_based

__all__ = [
    "BASELINES",
    "Estimate",
    "linear_fqe",
    "model_based",
    "mwl",
    "neural_fqe",
    "on_policy",
    "pdis",
    "pooled_fqe",
    "tabular_fqe",
    "trajectory_is",
    "wdr",
    "wis",
    "wpdis",
]
