"""Signs in the values that a row's action was not taken in that row's observation."""

import numpy as np

from qmmr_torch.data.checks import Place
from qmmr_torch.data.dependence import FEW_ROWS, Values, dominates, evidence, sample
from qmmr_torch.errors import advice

FEW_EPISODES = 10  # so few may start or end alike by chance
WEAK = 0.1  # a smaller partial correlation can come from a bend that the regression lacks
RARELY = 0.02


def reset_warnings(values: Values, place: Place) -> list[str]:
    """A Gymnasium vector environment resets in the step after an end, which pays 0 and ignores its action."""
    firsts = values.firsts[1:][values.lengths[1:] > 1]
    unpaid = values.rewards[firsts] == 0
    if unpaid.sum() < FEW_EPISODES or unpaid.mean() < 0.75:  # each environment's first episode has no such row
        return []
    firsts, (rows, steps) = firsts[unpaid], values.inner_rows()
    rows = rows[steps > 0]
    if len(rows) < FEW_ROWS:
        return []
    others_pay = (values.rewards[rows] == 0).mean() < RARELY
    if not (others_pay and values.rewards[0] != 0 and unpaid.mean() > 1 - RARELY):
        # Such a row holds the last episode's final observation, from which the next row's does not follow.
        usual = values.carry_over(rows, rows + 1)
        varied = np.ptp(values.entries(firsts[sample(len(firsts))])[0], axis=0).any()
        cut_off = usual > 0.5 and (len(firsts) - 3) * np.arctanh(min(usual, 0.999)) ** 2 > 50
        if not (cut_off and varied and values.carry_over(firsts, firsts + 1) < usual / 3):
            return []
        if not (others_pay or values.carry_over(firsts - 1, firsts) > usual / 3):
            return []
    return [
        f"{len(firsts):,} episodes start with a row that pays 0 and seems to be no step, as at "
        f"{place(int(firsts[0]))}. A Gymnasium vector environment logs such a row when it resets a copy that has "
        f"ended. Pass {advice(autoreset=True)} to drop those rows, or {advice(autoreset=False)} if they are steps."
    ]


def shift_warnings(values: Values, labelled: bool = False) -> list[str]:
    """Rows hold the action, or only the reward, that led to their observation. `labelled` actions are text."""
    rows, steps = values.inner_rows()
    if len(rows) < FEW_ROWS:
        return []
    confirm = (
        f"If each row's action was taken in its observation, and earned its reward, pass {advice(observed='before')}."
    )
    firsts = values.firsts[sample(len(values.lengths))]
    unpaid = len(firsts) >= FEW_EPISODES and not values.rewards[firsts].any()
    if unpaid and not labelled and _start_with_filler(values.actions[firsts], values.actions[rows + 1]):
        sign = "Every episode starts with an action that hardly any other row has, and no reward"
    elif _actions_point_back(values, rows, steps):
        sign = "Each action tells much about the observation in the row before it, and little about the next"
        confirm += " A logging policy that looks at earlier observations gives the same sign."
    elif unpaid and _rewards_come_late(values, rows, steps):
        return [
            "No episode has a reward in its first row, and each reward depends on the action in the row before it, not "
            f"on its own. If a row holds the reward that came with its observation, pass {advice(observed='between')} "
            f"to move the rewards up by one row. {confirm}"
        ]
    else:
        return []
    lost = "" if unpaid else " The first step, whose observation was not logged, is then left out."
    return [
        f"{sign}, so the rows seem shifted by one step: the observation was recorded after the action. Pass "
        f"{advice(observed='after')} to pair each action and reward with the observation in the row before.{lost} "
        f"{confirm}"
    ]


def _start_with_filler(first: np.ndarray, later: np.ndarray) -> bool:
    return any(
        (first == filler).all() and (later == filler).reshape(len(later), -1).all(1).mean() < RARELY / 10
        for filler in (0, -1)
    )


def _actions_point_back(values: Values, rows: np.ndarray, steps: np.ndarray) -> bool:
    lean = values.lean(rows, rows + 1, steps, steps == 0)
    if not (dominates(lean.backward, lean.forward) and lean.backward > WEAK * len(rows) ** 0.5):
        return False
    # A reward that tells of the next row's observation came after its own.
    actions = np.column_stack([values.choices(rows), values.choices(rows + 1)])
    later, earlier = (
        evidence(values.rewards[own], values.states(other), values.states(own), actions)
        for own, other in ((rows, rows + 1), (rows + 1, rows))
    )
    return not dominates(later, earlier)


def _rewards_come_late(values: Values, rows: np.ndarray, steps: np.ndarray) -> bool:
    rewards = values.rewards[rows + 1]
    if np.count_nonzero(rewards[steps == 0]) < max(FEW_EPISODES, (steps == 0).sum() * (rewards != 0).mean() / 2):
        return False  # rewards are rare early on, so the first row is no exception
    states, before, own = values.states(rows + 1), values.choices(rows), values.choices(rows + 1)
    late = evidence(rewards, before, states, own)
    return dominates(late, evidence(rewards, own, states, before)) and late > WEAK * len(rows) ** 0.5
