"""The estimators to compare with. They share no code with the discriminators or the solvers."""

from collections.abc import Callable

from qmmr_torch.baselines.importance import on_policy, pdis, trajectory_is, wis, wpdis
from qmmr_torch.baselines.problem import Estimate

BASELINES: dict[str, Callable[..., Estimate]] = {
    "on_policy": on_policy,
    "is": trajectory_is,
    "pdis": pdis,
    "wis": wis,
    "wpdis": wpdis,
}

__all__ = ["BASELINES", "Estimate", "on_policy", "pdis", "trajectory_is", "wis", "wpdis"]
