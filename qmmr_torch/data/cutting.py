"""Episodes that were cut where the logs still show the next row: those lost before an outcome, and windows of a run."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import map_leaves
from qmmr_torch.data.storage import FINAL_STEP_FIELDS, STEP_FIELDS


def with_final_rows(episodes: Episodes, chosen: np.ndarray, rows: np.ndarray, acted: np.ndarray) -> Episodes:
    """Give each `chosen` episode the observation in its row of `rows` as its final state. All three are [episodes].

    `final_step` gets the rest of those rows, and `acted` says whose action is a logged one.
    """
    mask, lasts = torch.from_numpy(chosen), episodes.offsets + episodes.lengths - 1
    index = torch.where(mask, torch.from_numpy(rows), lasts)
    finals = episodes.observations_at(index, "cpu")
    if episodes.final_observations is not None:
        finals = map_leaves(lambda new, old: _where(mask, new, old), finals, episodes.final_observations)
    step = {name: values[index] for name in FINAL_STEP_FIELDS if (values := getattr(episodes, name)) is not None}
    # Where each row brings its own mask or target, a final state without a row is one that no policy can act in.
    by_row = episodes.action_masks is not None or episodes.target_probabilities is not None
    return replace(
        episodes,
        final_observations=finals,
        final_known=mask if by_row else mask | episodes.has_final_state,
        final_step=step | {"acted": torch.from_numpy(chosen & acted)},
    )


def without_last_steps(episodes: Episodes, chosen: np.ndarray, acted: np.ndarray) -> Episodes:
    """Turn the last step of each `chosen` episode into its final state. An episode of one step is left with none."""
    lasts = (episodes.offsets + episodes.lengths - 1).numpy()
    if episodes.source_rows is None:
        episodes = replace(episodes, source_rows=torch.arange(episodes.steps, device="cpu"))
    episodes = with_final_rows(episodes, chosen, lasts, acted)
    kept = torch.from_numpy(np.delete(np.arange(episodes.steps), lasts[chosen]))
    present = {name: getattr(episodes, name) for name in STEP_FIELDS if getattr(episodes, name) is not None}
    lengths = episodes.lengths - torch.from_numpy(chosen).long()
    return replace(episodes, **map_leaves(lambda leaf: leaf[kept], present), lengths=lengths)


def _where(mask: Tensor, one: Tensor, other: Tensor) -> Tensor:
    return torch.where(mask.reshape(-1, *(1,) * (one.ndim - 1)), one, other.to(one.dtype))
