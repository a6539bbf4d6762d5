"""Values that exist only at the logged rows. Row `steps + i` stands for the final state of episode i."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qmmr_torch.data.episodes import Episodes
from qmmr_torch.errors import InputError


@dataclass(frozen=True)
class ByRow:
    """`values` for each logged step and then, where `finals` is true, for each episode's final state."""

    values: Tensor
    finals: Tensor | None
    elsewhere: str  # the error in any other state

    @classmethod
    def of(cls, episodes: Episodes, values: Tensor, final_values: Tensor | None, elsewhere: str) -> "ByRow":
        if final_values is None:
            return cls(values, None, elsewhere)
        return cls(torch.cat([values, final_values.to(values)]), episodes.has_final_state, elsewhere)

    def at(self, rows: Tensor | None) -> Tensor:
        if rows is None:
            raise InputError(self.elsewhere)
        return self.values[rows.to(self.values.device)]


def of_final_step(episodes: Episodes, name: str) -> Tensor | None:
    """`[episodes, ...]`: what the row of each final state held under `name`, if the logs have such rows."""
    return (episodes.final_step or {}).get(name)


def logged_actions(episodes: Episodes | None) -> ByRow:
    """The action of each row, coded as in the logs."""
    if episodes is None:
        raise InputError(
            "A policy that declares logged_action changes what a logging policy does, so it cannot act in an "
            "environment by itself. Write one policy that draws the logging policy's action and then changes it."
        )
    elsewhere = "A policy that declares logged_action acts only at the logged rows, where that action is known."
    actions = ByRow.of(episodes, episodes.actions, of_final_step(episodes, "actions"), elsewhere)
    acted = of_final_step(episodes, "acted")
    return (
        actions if actions.finals is None or acted is None else ByRow(actions.values, actions.finals & acted, elsewhere)
    )


def row_counts(episodes: Episodes) -> tuple[int, int]:
    """The lengths that an array by row may have: without the rows in which episodes were lost, and with them."""
    return episodes.steps, episodes.steps + episodes.lost_count


def in_logged_order(values: Tensor, episodes: Episodes) -> tuple[Tensor, Tensor | None]:
    """An array in the row order of the user's data, as the values of the steps and, if it has them, the final rows."""
    rows, lost = episodes.source_rows, episodes.lost
    if rows is None:
        return values[: episodes.steps], None
    finals = of_final_step(episodes, "source_rows") if len(values) > episodes.steps else None
    rows = rows if finals is None else torch.cat([rows, finals[lost]])
    # Ranks, because a subset of episodes keeps the row numbers of the whole table.
    values = values[rows.argsort().argsort().to(values.device)]
    if finals is None or lost is None:
        return values, None
    padded = values[:1].repeat_interleave(len(episodes), 0)
    padded[lost] = values[episodes.steps :]
    return values[: episodes.steps], padded
