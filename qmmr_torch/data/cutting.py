"""Episodes that were cut where the logs still show the next row: those lost before an outcome, and windows of a run."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qmmr_torch.data.assembly import in_pieces
from qmmr_torch.data.description import counted
from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.spaces import map_leaves
from qmmr_torch.data.storage import EPISODE_FIELDS, FINAL_STEP_FIELDS, STEP_FIELDS

CLUSTERS = 30  # of neighboring windows: enough for an interval, and each as long as that allows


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
    step["acted"] = torch.from_numpy(chosen & acted)
    if episodes.final_step is not None:
        step = {name: _where(mask, new, episodes.final_step.get(name, new)) for name, new in step.items()}
    # Where each row brings its own mask or target, a final state without a row is one that no policy can act in.
    by_row = episodes.action_masks is not None or episodes.target_probabilities is not None
    known = mask if by_row and episodes.final_step is None else mask | episodes.has_final_state
    return replace(episodes, final_observations=finals, final_known=known, final_step=step)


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


def in_windows(episodes: Episodes, size: int, continued: bool = True) -> Episodes:
    """Cut each episode after every `size` steps. If `continued`, a window's final state is the next one's first.

    Windows of one run are not independent, so neighbors share a cluster. The logs' own clusters stay.
    """
    runs = episodes.lengths.numpy()
    lengths = in_pieces(runs, size)
    if len(lengths) == len(runs):
        return episodes
    pieces = np.maximum(1, -(-runs // size))
    owners = np.repeat(np.arange(len(runs)), pieces)
    inner, index = np.append(owners[1:] == owners[:-1], False), torch.from_numpy(owners)
    kept = {name: getattr(episodes, name) for name in EPISODE_FIELDS if getattr(episodes, name) is not None}
    fields = map_leaves(lambda leaf: leaf[index], kept | {"final_known": episodes.has_final_state})
    fields |= {
        name: fields[name] & torch.from_numpy(~inner)
        for name in ("terminated", "lost", "final_known")
        if name in fields
    }
    units = np.arange(len(runs)) if episodes.clusters is None else episodes.clusters.numpy()
    if episodes.clusters is None and len(units) < CLUSTERS:
        blocks = -(-CLUSTERS * pieces // len(lengths))  # of each run
        places = np.arange(len(lengths)) - (pieces.cumsum() - pieces)[owners]
        clusters = (blocks.cumsum() - blocks)[owners] + places * blocks[owners] // pieces[owners]
    else:
        clusters = units[owners]
    note = f"{counted(len(runs), 'run')} gave {len(lengths):,} windows of up to {counted(size, 'step')}."
    fields |= {"lengths": torch.from_numpy(lengths), "clusters": torch.from_numpy(clusters), "first_lines": None}
    reading = replace(episodes.reading, notes=(*episodes.reading.notes, note))
    windows = replace(episodes, **fields, reading=reading)
    return with_final_rows(windows, inner, lengths.cumsum(), inner) if continued else windows


def _where(mask: Tensor, one: Tensor, other: Tensor) -> Tensor:
    return torch.where(mask.reshape(-1, *(1,) * (one.ndim - 1)), one, other.to(one.dtype))
