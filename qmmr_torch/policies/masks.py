"""Action masks, from a part of the observation or from the rows of the logs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from qmmr_torch.data.spaces import Observations, Space, leaves
from qmmr_torch.errors import InputError, advice
from qmmr_torch.policies.binding import Setting
from qmmr_torch.policies.calling import Caller
from qmmr_torch.policies.outputs import as_tensor
from qmmr_torch.policies.rows import ByRow, of_final_step

_USUAL_KEYS = ("action_mask", "action_masks")


@dataclass(frozen=True)
class Masks:
    """`read` gives the masks at a batch of observations and their logged rows, and `rest` the observations without.

    Masks that are `per_row` exist only at the logged steps.
    """

    read: Callable[[Any, Any], Any]
    width: int
    rest: Callable[[Any], Observations] = lambda observations: observations
    per_row: bool = False
    final_rows: Tensor | None = None

    def allowed(self, observations: Observations, rows: Tensor | None) -> Tensor:
        """`[B, width]` bool. The threshold is for states that a model imagined, whose entries need not be 0 or 1."""
        return self.values(observations, rows) > 0.5

    def values(self, observations: Observations, rows: Tensor | None) -> Tensor:
        values, batch = as_tensor(self.read(observations, rows), "The action masks"), len(leaves(observations)[0])
        if values.shape[:1] != (batch,) or values.numel() != batch * self.width:
            raise InputError(
                f"The action masks must have shape [{batch}, {self.width}], one entry for each action of the model, "
                f"but have {list(values.shape)}."
            )
        return values.reshape(batch, self.width)


def find_masks(where: Any, width: int, setting: Setting) -> Masks:
    """The masks at a key of a Dict observation, at columns of a flat one, or from a function of the observations.

    None takes those under a usual key, or else those that were logged beside the observations.
    """
    masks, episodes = _locate(where, width, setting), setting.episodes
    if episodes is not None:
        for rows in torch.arange(episodes.steps, device="cpu").split(setting.batch_rows):
            _check_flags(masks.values(episodes.observations_at(rows, "cpu"), rows).cpu(), rows)
    return masks


def _locate(where: Any, width: int, setting: Setting) -> Masks:
    layout = setting.observation_space
    keys = list(layout) if isinstance(layout, dict) else []
    where = next((key for key in _USUAL_KEYS if key in keys), None) if where is None else where
    if where is None:
        if (episodes := setting.episodes) is None or episodes.action_masks is None:
            raise InputError(f"The model acts with action masks, and is another policy without them. {_advice()}")
        elsewhere = "Action masks of logged rows do not say what is allowed in any other state."
        logged = ByRow.of(episodes, episodes.action_masks, of_final_step(episodes, "action_masks"), elsewhere)
        return Masks(lambda observations, rows: logged.at(rows), width, per_row=True, final_rows=logged.finals)
    if callable(where):
        caller = Caller(where)
        return Masks(lambda observations, rows: caller(observations, 0), width)
    if isinstance(where, str) and where in keys:
        return Masks(lambda parts, rows: parts[where], width, lambda parts: _only_part(parts, where))
    if isinstance(layout, Space) and isinstance(where, Sequence):
        where = [where] if isinstance(where, str) else where
        columns = [position for column in where for position in _positions(column, layout, setting)]
        others = [column for column in range(layout.size) if column not in columns]
        return Masks(lambda flat, rows: flat.flatten(1)[:, columns], width, lambda flat: flat.flatten(1)[:, others])
    has = f"the keys {keys}" if keys else "no keys"
    raise InputError(f"action_masks={where!r} names no part of the observations, which have {has}. {_advice()}")


def _advice() -> str:
    return (
        f"Log each step's mask: in a table, name its columns with {advice(columns={'action_mask': ...})}; in a Dict "
        "observation, put it under the key 'action_mask'. If every action is always allowed, set "
        f"{advice(action_masks=False)}."
    )


def _only_part(parts: dict[str, Observations], mask_key: str) -> Observations:
    rest = {key: part for key, part in parts.items() if key != mask_key}
    return next(iter(rest.values())) if len(rest) == 1 else rest


def _positions(column: object, space: Space, setting: Setting) -> range:
    """The entries of a flat observation that a column's position or its name in the table stands for."""
    if isinstance(column, Integral) and 0 <= int(column) < space.size:
        return range(int(column), int(column) + 1)
    named, first = {}, 0
    for each in [] if setting.episodes is None else setting.episodes.reading.of("observation"):
        named[each.name.strip()], first = range(first, first + each.size), first + each.size
    if isinstance(column, str) and column in named:
        return named[column]
    names = f", named {list(named)[:30]}" if named else ""
    raise InputError(f"action_masks has {column!r}, but the observation's columns are 0 to {space.size - 1}{names}.")


def _check_flags(values: Tensor, rows: Tensor) -> None:
    bad = ((values != 0) & (values != 1)).any(1) | (values == 0).all(1)
    if bool(bad.any()):
        raise InputError(
            f"The action mask of logged step {int(rows[bad][0])} is {values[bad][0, :8].tolist()}. "
            "A mask has 1 for each allowed action, of which there is at least one, and 0 for the others."
        )
