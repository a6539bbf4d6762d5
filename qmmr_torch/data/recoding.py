"""The same logs with other codes for their actions."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.data.reading import Column
from qmmr_torch.data.spaces import Space

FEW_CODES = 64  # so few cost little, however many of them were never logged
SPARSE = 8  # ids use at most one code in this many


def with_few_action_codes(episodes: Episodes) -> Episodes:
    """Number the actions from 0 if they are ids, such as 100001 and 100002, so that the unused codes cost nothing.

    They become "numbered labels", for which a policy still answers as the logs were written. Other logs are returned
    as they are.
    """
    space, columns = episodes.action_space, episodes.reading.of("action")
    by_code = episodes.target_probabilities is not None or episodes.action_masks is not None
    if not space.inferred or space.size > 1 or (space.choices or 0) <= FEW_CODES or by_code:
        return episodes
    if any(column.kind != "whole numbers" for column in columns):
        return episodes
    last = [] if episodes.final_step is None else [episodes.final_step["actions"]]
    logged = torch.cat([episodes.actions, *last]).unique()
    if SPARSE * len(logged) > space.counts[0]:
        return episodes
    column = replace(columns[0] if columns else Column("action", "action"), kind="numbered labels")
    labels = {column.name.strip(): [str(code) for code in logged.tolist()]}
    recoded = _recoded(episodes, lambda actions: torch.searchsorted(logged, actions.contiguous()), [column])
    space = Space(space.shape, (len(logged),), inferred=True)
    return replace(recoded, action_space=space, categories=episodes.categories | labels)


def with_logged_actions(episodes: Episodes) -> Episodes:
    """Undo the reader's codes: labels 10, 15 and 20 become those numbers again, and one-hot rows real vectors."""
    columns = episodes.reading.of("action")
    if not columns or columns[0].kind not in ("one-hot rows", "numbered labels") or episodes.action_space.size > 1:
        return episodes
    one_hot = columns[0].kind == "one-hot rows"
    columns = [replace(column, kind="numbers" if one_hot else "whole numbers") for column in columns]
    recoded = _recoded(episodes, episodes.logged_actions, columns)
    first = min(0, int(recoded.actions.min()))
    counts = (int(recoded.actions.max()) - first + 1,)
    return replace(
        recoded,
        action_space=Space(recoded.actions.shape[1:]) if one_hot else Space((), counts, (first,), inferred=True),
        categories={name: labels for name, labels in episodes.categories.items() if name != columns[0].name.strip()},
        target_probabilities=None,
        action_masks=None,
    )


def _recoded(episodes: Episodes, recode: Any, columns: list[Column]) -> Episodes:
    step: dict[str, Tensor] | None = episodes.final_step
    others = [column for column in episodes.reading.columns if column.role != "action"]
    return replace(
        episodes,
        actions=recode(episodes.actions),
        final_step=None if step is None else step | {"actions": recode(step["actions"])},
        reading=replace(episodes.reading, columns=(*others, *columns)),
    )
