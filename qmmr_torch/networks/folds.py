"""Parts of the logs, so that a network can judge steps that it was not trained on."""

import torch
from torch import Tensor

from qmmr_torch.levels.levels import Levels

PARTS = 12


def parts_of(run: Levels, owners: Tensor) -> Tensor:
    """Each episode's part, on the CPU. A cluster lies in one part, and sharding changes nothing."""
    clusters = run.episodes.clusters
    units = owners + run.streams.first_episode if clusters is None else clusters[owners]
    return ((units % 1_000_003).double() * (5**0.5 - 1) / 2 % 1 * PARTS).long()


def held_out(parts: Tensor, folds: int) -> Tensor:
    """[folds, N], the rows that each copy of a network does not train on. A single copy leaves one part out."""
    return (parts % folds if folds > 1 else parts) == torch.arange(folds, device=parts.device)[:, None]
