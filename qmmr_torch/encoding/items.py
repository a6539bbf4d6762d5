"""Discrete actions that come with features, so that similar ones share what the logs show."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.spaces import Space
from qmmr_torch.errors import InputError
from qmmr_torch.levels.levels import Levels


def checked_features(given: Any) -> Tensor:
    """[actions, d] float64 on the CPU, from an array or a `.npy` file. Such a tensor is returned as it is."""
    try:
        if isinstance(given, str | os.PathLike):
            given = np.load(given, allow_pickle=False)
        table = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, dtype=np.float64))
    except (OSError, EOFError, ValueError, TypeError) as error:
        raise InputError(f"action_features must be an array of numbers or a .npy file: {error}") from error
    if table.ndim != 2 or not table.numel():
        raise InputError(f"action_features must be [actions, d], but its shape is {list(table.shape)}.")
    table = (table.detach() if table.requires_grad else table).to("cpu", torch.float64)
    if not bool((finite := table.isfinite().all(1)).all()):
        raise InputError(f"action_features has a NaN or an infinite value in row {int((~finite).nonzero()[0])}.")
    return table


def item_codes(run: Levels, features: Tensor) -> Tensor:
    """[actions, d] float32 on the run's device: each column with mean 0 and variance 1 over the actions."""
    space = run.action_space
    if space.choices is None:
        raise InputError("action_features describes discrete actions, and these logs have continuous ones.")
    # The last actions need not have been logged, so an inferred space may be smaller than the array.
    if len(features) < space.choices or (len(features) > space.choices and not space.inferred):
        raise InputError(
            f"action_features has {len(features):,} rows, but there are {space.choices:,} actions. "
            "Give one row for each, in the order of their codes."
        )
    key = ("item codes", id(features))
    if key not in run.shared:
        deviation, mean = torch.std_mean(features, 0, correction=0)
        codes = torch.where(deviation > 1e-12 * mean.abs(), (features - mean) / deviation, 0.0)
        run.shared[key] = codes.float().to(run.device)
    return run.shared[key]


def look_up(codes: Tensor, actions: Tensor, space: Space) -> Tensor:
    """[..., *shape] actions as logged -> [..., d]."""
    batch = actions.shape[: actions.ndim - len(space.shape)]
    return codes[space.index(actions.reshape(batch.numel(), *space.shape))].reshape(*batch, codes.shape[1])
