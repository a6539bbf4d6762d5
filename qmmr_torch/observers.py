"""How a run tells others of its progress, without knowing who they are."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from qmmr_torch.results.result import Result


@dataclass(frozen=True)
class LevelReport:
    """One finished level of one policy. Tensors are on the run's device, so reading one waits for the device."""

    policy: str  # its name in `compare`; "" in `evaluate`
    step: int
    weights: Tensor  # of the episodes that have this step; where the levels are pooled, of the level's logged steps
    matching_loss: Tensor
    second_moment: Tensor
    effective_sample_size: Tensor
    running_estimate: Tensor
    loss_by_iteration: Tensor
    second_moment_by_iteration: Tensor
    matching_noise: Tensor | None = None  # the loss that sampling noise alone would give


@dataclass(frozen=True)
class TrainingReport:
    """How far one network's training has come. The losses are tensors on the run's device."""

    network: str  # "dynamics model" or "value network"
    policy: str | None  # None for a network that all policies share
    update: int
    updates: int
    loss: Tensor
    held_out_loss: Tensor


class Observer:
    """Override any of these. `compare` reports the levels of its policies in any interleaving."""

    def start(self, policies: list[str], horizon: int, settings: dict[str, Any]) -> None:
        """Before any work. `settings` holds plain values, with the same keys in every run."""

    def training(self, report: TrainingReport) -> None:
        """Some times during the training of each network, before the levels that use it."""

    def level(self, report: LevelReport) -> None:
        """After each level of each policy, also for levels read back from a checkpoint."""

    def finish(self, results: dict[str, Result]) -> None:
        """After a run that succeeded."""

    def close(self) -> None:
        """Last of all, also after a failure."""
