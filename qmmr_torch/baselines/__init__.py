"""The estimators to compare with. They share no code with the discriminators or the solvers."""

from collections.abc import Callable

from qmmr_torch.baselines.fqe import linear_fqe, tabular_fqe
from qmmr_torch.baselines.importance import on_policy, pdis, trajectory_is, wis, wpdis
from qmmr_torch.baselines.minimax import mwl
from qmmr_torch.baselines.neural import neural_fqe, wdr
from qmmr_torch.baselines.problem import Estimate

BASELINES: dict[str, Callable[..., Estimate]] = {
    "on_policy": on_policy,
    "is": trajectory_is,
    "pdis": pdis,
    "wis": wis,
    "wpdis": wpdis,
    "tabular_fqe": tabular_fqe,
    "linear_fqe": linear_fqe,
    "neural_fqe": neural_fqe,
    "wdr": wdr,
    "mwl": mwl,
}

__all__ = [
    "BASELINES",
    "Estimate",
    "linear_fqe",
    "mwl",
    "neural_fqe",
    "on_policy",
    "pdis",
    "tabular_fqe",
    "trajectory_is",
    "wdr",
    "wis",
    "wpdis",
]
