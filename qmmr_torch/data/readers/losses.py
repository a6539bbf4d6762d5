"""Episodes that were lost before an outcome: an empty reward in their last row says so, with `censored=True`."""

from dataclasses import dataclass, replace

import numpy as np

from qmmr_torch.data.readers.cells import Cells, empty_rows
from qmmr_torch.data.readers.fillers import Steps
from qmmr_torch.data.readers.names import mapping
from qmmr_torch.data.readers.options import Roles
from qmmr_torch.errors import InputError, advice


@dataclass(frozen=True)
class Losses:
    """All [episodes] bool.

    Attributes:
        seen: whether a lost episode's last row shows the state that it was lost in. That row is still among the steps.
        acted: whether that row also has an action.
    """

    lost: np.ndarray
    seen: np.ndarray
    acted: np.ndarray


def empty_reward_advice() -> str:
    """What an empty reward can mean."""
    return (
        f"If an episode was lost before this outcome, pass {advice(censored=True)}: a 0 in its place would bias the "
        f"estimate. If the row holds only a final observation, pass {mapping(final_row=...)}. Only a step at which no "
        "reward was due has the reward 0."
    )


def find_losses(steps: Steps, roles: Roles) -> tuple[Steps, Losses]:
    """The steps without the rows that show nothing, and with other rows' cells in the empty ones of lost rows."""
    steps, unpaid = _up_to_first_unpaid(steps, roles["reward"][0])
    table, lasts = steps.table, steps.lengths.cumsum() - 1
    lost, blind = unpaid[lasts], _without_state(steps, roles, unpaid)
    unknown = blind[lasts] & (steps.lengths == 1)
    if unknown.any():
        table.findings.notes.append(
            f"{unknown.sum():,} episodes have neither a state nor an outcome, and were dropped."
        )
    if lost.all():
        table.findings.warnings.append(
            "Every episode was read as lost before its last outcome. If each last row holds only a final observation, "
            f"leave out {advice(censored=True)}, and flag those rows with {mapping(final_row=...)}."
        )
    steps, unpaid, lost = steps.keep(~blind), unpaid[~blind], lost[~unknown]
    table, lasts = steps.table, steps.lengths.cumsum() - 1
    idle = unpaid & np.logical_or.reduce([empty_rows(table, name) for name in roles["action"]])
    # Cells of other rows let a lost row pass every check, and are dropped with it. Random ones show no pattern.
    paid = np.flatnonzero(~unpaid)
    donors = paid[np.random.default_rng(0).integers(len(paid), size=table.rows)]
    after = ("reward", "next_observation", "behavior_prob", "behavior_log_prob")
    for names, rows in (([name for role in after for name in roles.get(role, ())], unpaid), (roles["action"], idle)):
        table = table.borrow(names, np.flatnonzero(rows), donors[rows])
    return replace(steps, table=table), Losses(lost, unpaid[lasts], ~idle[lasts])


def _up_to_first_unpaid(steps: Steps, name: str) -> tuple[Steps, np.ndarray]:
    """Some tables go on with empty rows after a loss. The mask has each remaining row whose reward is empty."""
    cells = Cells(steps.table, name, gaps=True)
    unpaid = np.isnan(cells.scalars())
    if unpaid.all():
        raise InputError(f"Column {name!r} has no reward at all.")
    follows = np.roll(unpaid, 1)
    follows[steps.lengths.cumsum() - steps.lengths] = False
    if (resumed := follows & ~unpaid).any():
        raise cells.error(
            np.roll(resumed, -1),
            "the cell is empty, but a later row of this episode has a reward, so it was not lost here. A step at which "
            "no reward was due has the reward 0. If the outcome is unknown, remove the episode's later rows.",
        )
    if follows.any():
        steps.table.findings.notes.append(f"{follows.sum():,} rows after an episode was lost were dropped.")
    return steps.keep(~follows), unpaid[~follows]


def _without_state(steps: Steps, roles: Roles, unpaid: np.ndarray) -> np.ndarray:
    """The lost rows whose observation is all empty or, after the first step, lacks what every other row has."""
    empty = np.array([empty_rows(steps.table, name) for name in roles.get("observation", ())], bool)
    if not len(empty):
        return np.zeros_like(unpaid)
    only_lost = ~empty[:, ~unpaid].any(1)
    later = np.ones_like(unpaid)
    later[steps.lengths.cumsum() - steps.lengths] = False
    return unpaid & ((empty.all(0) & only_lost.any()) | (empty[only_lost].any(0) & later))
